"""Line 9 of Algorithm 1."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbandit.choosers.base import Chooser, leaders, masked
from torchbandit.problem import Problem

_LOTS_AT_ONCE = 2**17


class _Lots(NamedTuple):
    """Draws for the rounds from `start` on. They are a cache, and are not saved."""

    start: int
    draws: Tensor


class BestArm(Chooser):
    """Takes the best arm of each round, or the no-op if that scores more. Ties are broken at random.

    Tied arms draw 16-bit lots, so each of n has the chance 1 / n to within n / 131,072 of it.
    """

    _lots = _NO_LOTS = _Lots(0, torch.empty(0, 0))

    def forward(self, scores: Tensor, no_op_score: float, round: int) -> Tensor:
        return leaders(scores, no_op_score)

    def choose(
        self, scores: Tensor, allowed: Tensor | None, no_op_score: float, round: int, check: bool
    ) -> tuple[Tensor, Tensor]:
        if type(self).forward is not BestArm.forward:  # lots serve equal chances only
            return super().choose(scores, allowed, no_op_score, round, check)
        tied = leaders(masked(scores, allowed), no_op_score)
        lot, arms = (tied * self._draw(round, *scores.shape)).max(-1)
        return arms.masked_fill_(lot.logical_not(), -1), tied

    def _draw(self, round: int, runs: int, rounds: int, arms: int) -> Tensor:
        """A positive lot for each score. Drawing for one round would cost as much as the rest of the choice."""
        start, draws = self._lots
        if not start <= round <= start + draws.shape[1] - rounds:
            ahead = max(rounds, _LOTS_AT_ONCE // (runs * arms))
            start, draws = self._lots = _Lots(round, self.stream.coarse(ahead, arms, start=round))
        return draws.narrow(1, round - start, rounds)

    def revise(self, problem: Problem) -> None:
        super().revise(problem)
        self._lots = self._NO_LOTS

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        self._lots = self._NO_LOTS
        return super()._apply(*arguments, **options)
