"""Memories keep the statistics that the clusterer and the estimator are fitted on."""

from torchbandit.memories.base import Memory
from torchbandit.memories.sums import Sums

__all__ = ["Memory", "Sums"]
