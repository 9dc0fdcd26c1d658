"""Experiments: learners compared on the same instances, from a config."""

from torchbandit.experiments.execution.runner import run
from torchbandit.experiments.output.comparison import compare

__all__ = ["compare", "run"]
