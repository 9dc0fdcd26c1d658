"""When a learner reclusters."""

import math

from torchbandit.core import checks
from torchbandit.schedules.base import Schedule


class Once(Schedule):
    """Cluster once and learn from every round at once, as Algorithm 1 does."""

    def forward(self, observed: int) -> float:
        return math.inf


class Geometric(Schedule):
    """Refit once the data has grown by the factor `growth` plus 8 rounds, or by `longest_gap` rounds.

    In between, feedback is taken in whenever it adds 2% to the data, and at least every `longest_wait` rounds.
    That spares most of the work of deciding one round at a time; 1 takes in every round at once.
    """

    def __init__(self, growth: float = 1.2, longest_gap: int = 20_000, longest_wait: int = 64) -> None:
        super().__init__()
        self.growth = checks.number("growth", growth, least=1)
        self.longest_gap = checks.whole("longest_gap", longest_gap)
        self.longest_wait = checks.whole("longest_wait", longest_wait)

    def patience(self, observed: int, rounds_left: int) -> float:
        return min(observed / 50, rounds_left / 16, self.longest_wait)

    def forward(self, observed: int) -> float:
        return min(observed * self.growth + 8, observed + self.longest_gap)
