"""Environments: a simulator, the replay of a table, and labelled data."""

from torchbandit.environments.base import Environment, Optimum
from torchbandit.environments.classification import Classification
from torchbandit.environments.replay import Replay
from torchbandit.environments.synthetic import SCENARIOS, Synthetic

__all__ = ["SCENARIOS", "Classification", "Environment", "Optimum", "Replay", "Synthetic"]
