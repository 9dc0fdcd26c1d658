"""When a learner reclusters, and how many rounds it decides at once."""

import math

from torchbandit import checks
from torchbandit.part import Part
from torchbandit.problem import Problem

__all__ = ["Geometric", "Once", "Schedule"]


class Schedule(Part):
    """Times the refits. The first one follows the explorer's forced rounds."""

    def forward(self, observed: int) -> float:
        """After a refit on `observed` rounds, the count at which the next one is due."""
        raise NotImplementedError


class Once(Schedule):
    """Cluster once, as Algorithm 1 does."""

    def forward(self, observed: int) -> float:
        return math.inf


class Geometric(Schedule):
    """Refit whenever the data has grown by the factor `growth`."""

    def __init__(self, growth: float = 1.2) -> None:
        super().__init__()
        self.growth = checks.number("growth", growth, least=1)

    def forward(self, observed: int) -> float:
        return observed * self.growth


def block_size(problem: Problem, round: int) -> int:
    """How many rounds can be decided from one state at little loss. It depends on no run's luck.

    A block is a small share of the rounds so far, as it learns nothing from itself. It reserves at most
    half of what an evenly spent budget has left, so that none is stranded. And it fits in memory.
    """
    left = problem.horizon - round
    reservable = left * min(problem.sure_plays / problem.horizon, 1) / 2
    fits = min(256, 2**22 // (problem.arms * problem.features))
    return max(1, int(min(round / 32, reservable, fits)))
