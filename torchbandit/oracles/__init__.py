"""Oracles turn a posterior and prices into a rule that scores arms."""

from torchbandit.oracles.base import Oracle
from torchbandit.oracles.base import Scorer as Scorer
from torchbandit.oracles.calibrated import CalibratedBound
from torchbandit.oracles.ellipsoid import Ellipsoid
from torchbandit.oracles.plain import Greedy, Indifferent
from torchbandit.oracles.thompson import Thompson

__all__ = ["CalibratedBound", "Ellipsoid", "Greedy", "Indifferent", "Oracle", "Thompson"]
