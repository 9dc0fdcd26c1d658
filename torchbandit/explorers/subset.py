"""The paper's forced plays."""

import math

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.explorers.base import Explorer


class SubsetInTurn(Explorer):
    """Lines 1-4 of Algorithm 1: draw a subset of arms, play its arms in turn, and discard the rest.

    Args:
        size: N_S; at most the number of arms is used.
        plays: T_0, the forced plays of each arm; N_S if not given.
        no_op: line 9 leaves the no-op out.
    """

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

    def forward(self, scores: Tensor, prices: Tensor, round: int) -> Tensor:
        runs, rounds, arms = scores.shape
        subset = self.subset
        if round < self.forced_rounds:
            forced = min(rounds, self.forced_rounds - round)
            turns = torch.arange(round, round + forced, device=scores.device) % subset.shape[1]
            scores = scores.clone()
            scores[:, :forced].zero_().scatter_(2, subset[:, turns, None], torch.inf)
        if subset.shape[1] == arms:
            return scores
        return scores + scores.new_full((runs, arms), -torch.inf).scatter_(1, subset, 0.0).unsqueeze(1)
