"""Schedules say when feedback is learned from, and when the arms are clustered again."""

import math

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem

__all__ = ["Geometric", "Once", "Schedule"]

_NEAREST = math.sqrt(2)  # times a number, rounded down to a power of two, is the nearest one


class Schedule(Part):
    """Times the learning. The first refit follows the explorer's forced rounds."""

    def patience(self, observed: int, rounds_left: int) -> float:
        """How many rounds of feedback may gather before the estimates and prices take it in."""
        return 1

    def forward(self, observed: int) -> float:
        """After a refit on `observed` rounds, the count at which the next one is due."""
        raise NotImplementedError


class Once(Schedule):
    """Cluster once and learn from every round at once, as Algorithm 1 does."""

    stochastic = False

    def forward(self, observed: int) -> float:
        return math.inf


class Geometric(Schedule):
    """Refit once the data has grown by the factor `growth` plus 8 rounds, or by `longest_gap` rounds.

    In between, feedback is taken in whenever it adds about 2% to the data, and at least every `longest_wait` rounds.
    That spares most of the work of deciding one round at a time; 1 takes in every round at once.
    """

    stochastic = False

    def __init__(self, growth: float = 1.2, longest_gap: int = 20_000, longest_wait: int = 64) -> None:
        super().__init__()
        self.growth = checks.number("growth", growth, least=1)
        self.longest_gap = checks.whole("longest_gap", longest_gap)
        self.longest_wait = checks.whole("longest_wait", longest_wait)

    def patience(self, observed: int, rounds_left: int) -> float:
        return min(_power_of_two(min(observed / 50, rounds_left / 16) * _NEAREST), self.longest_wait)

    def forward(self, observed: int) -> float:
        return min(observed * self.growth + 8, observed + self.longest_gap)


def block_size(problem: Problem, round: int) -> int:
    """How many rounds can be decided from one state at little loss. It is a power of two, so a GPU meets few shapes.

    A block is a small share of the rounds so far, as it learns nothing from itself. It reserves about
    half of what an evenly spent budget has left, so that none is stranded. And it fits in memory.
    """
    left = problem.horizon - round
    reservable = left * min(problem.sure_plays / problem.horizon, 1) / 2
    return _power_of_two(
        min(round / 32 * _NEAREST, reservable * _NEAREST, limits.longest_block(problem.arms, problem.features))
    )


def _power_of_two(most: float) -> int:
    """The largest that is at most `most`, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)
