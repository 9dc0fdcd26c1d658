"""How many rounds a learner decides at once."""

from torchbandit import limits
from torchbandit.problem import Problem


def block_size(problem: Problem, round: int) -> int:
    """How many rounds can be decided from one state at little loss. It depends on no run's luck.

    A block is a small share of the rounds so far, as it learns nothing from itself. It reserves at most
    half of what an evenly spent budget has left, so that none is stranded. And it fits in memory.
    """
    left = problem.horizon - round
    reservable = left * min(problem.sure_plays / problem.horizon, 1) / 2
    return max(1, int(min(round / 32, reservable, limits.longest_block(problem.arms, problem.features))))
