"""Environments: a simulator with or without drift, the replay of a table, and labelled data."""

from torchbandit.environments.base import Environment, Optimum
from torchbandit.environments.classification import Classification
from torchbandit.environments.drifting import Drifting
from torchbandit.environments.replay import Replay
from torchbandit.environments.synthetic import SCENARIOS, Synthetic

__all__ = ["SCENARIOS", "Classification", "Drifting", "Environment", "Optimum", "Replay", "Synthetic"]
