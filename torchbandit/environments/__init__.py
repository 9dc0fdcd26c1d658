"""Environments: a simulator, and the replay of a table."""

from torchbandit.environments.base import Environment, Optimum
from torchbandit.environments.replay import Replay
from torchbandit.environments.synthetic import SCENARIOS, Synthetic

__all__ = ["SCENARIOS", "Environment", "Optimum", "Replay", "Synthetic"]
