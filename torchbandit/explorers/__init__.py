"""Explorers say which arms may be played, and which plays are forced."""

from torchbandit.explorers.base import Explorer
from torchbandit.explorers.light_start import LightStart
from torchbandit.explorers.subset import SubsetInTurn

__all__ = ["Explorer", "LightStart", "SubsetInTurn"]
