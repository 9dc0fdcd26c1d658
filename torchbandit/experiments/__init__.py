"""Experiments: learners compared on the same instances, from a config."""

from torchbandit.experiments.comparison import compare
from torchbandit.experiments.runner import run

__all__ = ["compare", "run"]
