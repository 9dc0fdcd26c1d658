"""Pricers: a price for each resource, in units of reward."""

from torchbandit.pricers.base import FixedPrices, Outlook, Pricer
from torchbandit.pricers.mirror_descent import MirrorDescent
from torchbandit.pricers.paced import Paced
from torchbandit.pricers.solved import Solved

__all__ = ["FixedPrices", "MirrorDescent", "Outlook", "Paced", "Pricer", "Solved"]
