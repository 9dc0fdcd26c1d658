"""Line 9 of Algorithm 1."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbandit.choosers.base import TIE, Chooser, leaders, masked
from torchbandit.kernels import Array, kernel
from torchbandit.numerics.stream import LOTS_IN_A_WORD, fill_coarse, lot, word


class BestArm(Chooser):
    """Takes the best arm of each round, or the no-op if that scores more. Ties are broken at random.

    Tied arms draw 16-bit lots, so each of n has the chance 1 / n to within n / 131,072 of it.
    """

    def forward(self, scores: Tensor, no_op_score: float, round: int) -> Tensor:
        return leaders(scores, no_op_score)

    def choose(
        self, scores: Tensor, allowed: Tensor | None, no_op_score: float, round: int, check: bool
    ) -> tuple[Tensor, Tensor]:
        if type(self).forward is not BestArm.forward:  # lots serve equal chances only
            return super().choose(scores, allowed, no_op_score, round, check)
        return _drawn(scores, allowed, self.stream.keys, no_op_score, round)


@kernel(
    scores="real[runs, rounds, arms]",
    allowed="view bool[runs|1, rounds|1, arms] or None",
    keys="int64[runs]",
    arms="new int64[runs, rounds]",
    tied="new real[runs, rounds, arms]",
    no_op_score=float,
    start=int,
)
def _drawn_loop(
    first: int,
    last: int,
    scores: Array,
    allowed: Array,
    keys: Array,
    arms: Array,
    tied: Array,
    no_op_score: float,
    start: int,
) -> None:
    words, limits = -(-scores.shape[2] // LOTS_IN_A_WORD), np.finfo(scores.dtype)
    for run in range(first, last):
        for round in range(scores.shape[1]):
            row, best, spoiled, highest, arms[run, round] = tied[run, round], -math.inf, False, 0.0, -1
            for arm in range(len(row)):
                score = scores[run, round, arm] if allowed is None or allowed[run, round, arm] else -math.inf
                row[arm], best, spoiled = score, max(best, score), spoiled | math.isnan(score)
            bar = best * (1 - TIE * limits.eps)
            bar = max(min(bar, best) if no_op_score < 0 else bar, no_op_score, limits.min)
            for arm in range(len(row)):
                leads = row[arm] >= bar and not spoiled
                row[arm] = leads
                if leads:
                    drawn = lot(word(keys[run], (start + round) * words + arm // LOTS_IN_A_WORD), arm % LOTS_IN_A_WORD)
                    if drawn > highest:
                        highest, arms[run, round] = drawn, arm


@_drawn_loop
def _drawn(
    scores: Tensor, allowed: Tensor | None, keys: Tensor, no_op_score: float, start: int
) -> tuple[Tensor, Tensor]:
    """The arms of the rounds from `start`, and 1 for each that tied."""
    tied, lots = leaders(masked(scores, allowed), no_op_score), scores.new_empty(scores.shape, dtype=torch.float32)
    fill_coarse(keys, lots, start)
    highest, arms = (tied * lots).max(-1)
    return arms.masked_fill_(highest.logical_not(), -1), tied
