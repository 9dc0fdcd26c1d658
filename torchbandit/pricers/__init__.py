"""Pricers: a price for each resource, in units of reward."""

from torchbandit.pricers.base import Pricer
from torchbandit.pricers.fixed import FixedPrices
from torchbandit.pricers.mirror_descent import MirrorDescent
from torchbandit.pricers.paced import Paced
from torchbandit.pricers.solved import Solved

__all__ = ["FixedPrices", "MirrorDescent", "Paced", "Pricer", "Solved"]
