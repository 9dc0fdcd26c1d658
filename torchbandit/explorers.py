"""Explorers say which arms may be played, and which plays are forced."""

import math

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.errors import InputError
from torchbandit.numerics.sequences import Count, positions

__all__ = ["Explorer", "LightStart", "SubsetInTurn"]


class Explorer(Part):
    """Overrules the oracle's scores.

    Args:
        no_op: whether a round may be skipped when every arm costs more than it earns.

    Attributes:
        forced_rounds: the length of the opening, at least 1. The first clustering follows it.
        no_op_score: what an arm must score to be worth playing: 0, or -inf if no round may be skipped.
    """

    forced_rounds: int = 1

    def __init__(self, no_op: bool = True) -> None:
        super().__init__()
        self.no_op_score = 0.0 if no_op else -math.inf

    def candidates(self) -> Tensor:
        """The arms that may ever be played, [runs, n]."""
        return torch.arange(self.problem.arms, device=self.stream.device).expand(self.stream.runs, -1)

    def forward(self, scores: Tensor, prices: Tensor, round: Count) -> Tensor:
        """New scores [runs, rounds, arms] for a block that begins at `round`.

        -inf forbids an arm, and inf forces it if it is available and affordable.
        `prices` [runs, resources] are those in the scores.
        """
        raise NotImplementedError


class LightStart(Explorer):
    """Every arm may be played, and none must be.

    The first fit waits for `rounds` rounds. Until then all arms tie, so play is uniformly random, unless the
    estimator predicts without waiting for a fit.

    No-ops teach nothing, so a learner whose first rewards were all negative would never play again. While no
    resource has a price, it therefore plays in rounds 1, 4, 9, 16 and so on: a random arm, if none looks worth it.

    Args:
        no_op: whether a round may be skipped. A `Learner` that is given no explorer allows it only under a budget.
    """

    capturable, stochastic = True, False

    def __init__(self, rounds: int = 8, no_op: bool = True) -> None:
        super().__init__(no_op)
        self.forced_rounds = checks.whole("rounds", rounds)

    def forward(self, scores: Tensor, prices: Tensor, round: Count) -> Tensor:
        rounds = scores.shape[1]
        if self.no_op_score < 0 or (isinstance(round, int) and math.isqrt(round) == math.isqrt(round + rounds)):
            return scores
        squares = positions(round + 1, rounds, scores.device, torch.float64).sqrt_().frac_() == 0
        free = squares & (prices == 0).all(-1, keepdim=True)
        return scores.clamp(min=scores.new_full(free.shape, -math.inf).masked_fill_(free, 0).unsqueeze(-1))


class SubsetInTurn(Explorer):
    """Lines 1-4 of Algorithm 1: draw a subset of arms, play its arms in turn, and discard the rest.

    Args:
        size: N_S; at most the number of arms is used.
        plays: T_0, the forced plays of each arm; N_S if not given.
        no_op: line 9 leaves the no-op out.
    """

    capturable, stochastic = True, False
    subset: Tensor

    def __init__(self, size: int, plays: int | None = None, no_op: bool = False) -> None:
        super().__init__(no_op)
        self.size = checks.whole("size", size)
        self.plays = None if plays is None else checks.whole("plays", plays)

    def setup(self) -> None:
        problem = self.problem
        size = min(self.size, problem.arms)
        plays = self.plays or size
        self.forced_rounds = size * plays
        room = min(problem.sure_plays, problem.horizon)
        if self.forced_rounds >= room:
            most = math.ceil(room) - 1
            smaller = most // self.plays if self.plays else math.isqrt(most)
            raise InputError(
                f"{size} arms x {plays} forced plays need a horizon above {self.forced_rounds} and a budget above "
                f"{self.forced_rounds} x max_consumption, got horizon={problem.horizon} and "
                f"budget={problem.budget.tolist()} ({problem.sure_plays:g} x max_consumption); raise those"
                + (f", or use a subset of at most {smaller} arms" if smaller else "")
            )
        self.register_buffer("subset", self.stream.uniform(problem.arms).argsort(-1)[:, :size])

    def candidates(self) -> Tensor:
        return self.subset

    def forward(self, scores: Tensor, prices: Tensor, round: Count) -> Tensor:
        runs, rounds, arms = scores.shape
        subset = self.subset
        if isinstance(round, int) and round < self.forced_rounds:  # forced rounds are never captured
            forced = min(rounds, self.forced_rounds - round)
            turns = torch.arange(round, round + forced, device=scores.device) % subset.shape[1]
            scores = scores.clone()
            scores[:, :forced].zero_().scatter_(2, subset[:, turns, None], torch.inf)
        if subset.shape[1] == arms:
            return scores
        return scores + scores.new_full((runs, arms), -torch.inf).scatter_(1, subset, 0.0).unsqueeze(1)
