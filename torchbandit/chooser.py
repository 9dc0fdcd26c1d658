"""From scores to arms."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.numerics.stream import Stream

_LOTS_AT_ONCE = 2**17


class _Lots(NamedTuple):
    """Draws for the rounds from `start` on. They are a cache, and are not saved."""

    start: int
    draws: Tensor


class Chooser(Stateful):
    """Takes the best arm of each round, breaking ties at random."""

    def __init__(self, stream: Stream) -> None:
        super().__init__()
        self.stream = stream
        self.forget()

    def forget(self) -> None:
        """Drop the cached draws, after the stream, the device or the arms have changed."""
        self._lots = _Lots(0, torch.empty(0, 0))

    def choose(self, scores: Tensor, allowed: Tensor | None, no_op_score: float, round: int) -> Tensor:
        """`scores` [runs, rounds, arms] and bool `allowed`, broadcast to them -> arms [runs, rounds]."""
        limits = torch.finfo(scores.dtype)
        scores = scores.clone() if allowed is None else torch.where(allowed, scores, -torch.inf)
        best = scores.amax(-1, keepdim=True)
        # Equal models can score a rounding error apart.
        bar = torch.minimum(best, best * (1 - 16 * limits.eps)).clamp_min_(max(no_op_score, limits.min))
        lot, arms = scores.ge_(bar).mul_(self._draw(round, scores)).max(-1)
        return arms.masked_fill_(lot.logical_not(), -1)

    def _draw(self, round: int, scores: Tensor) -> Tensor:
        """A positive lot for each score. Drawing for one round would cost as much as the rest of the choice."""
        runs, rounds, arms = scores.shape
        start, draws = self._lots
        if not start <= round <= start + draws.shape[1] - rounds:
            ahead = max(rounds, _LOTS_AT_ONCE // (runs * arms))
            start, draws = self._lots = _Lots(round, self.stream.coarse(ahead, arms, start=round))
        return draws.narrow(1, round - start, rounds)
