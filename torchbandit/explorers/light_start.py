"""A few random plays, and then every arm."""

import math

from torch import Tensor

from torchbandit.core import checks
from torchbandit.explorers.base import Explorer


class LightStart(Explorer):
    """Every arm may be played, and none must be.

    The first fit waits for `rounds` rounds. Until then all arms tie, so play is uniformly random, unless the
    estimator predicts without waiting for a fit.

    No-ops teach nothing, so a learner whose first rewards were all negative would never play again. While no
    resource has a price, it therefore plays in rounds 1, 4, 9, 16 and so on: a random arm, if none looks worth it.

    Args:
        no_op: whether a round may be skipped. A `Learner` that is given no explorer allows it only under a budget.
    """

    def __init__(self, rounds: int = 8, no_op: bool = True) -> None:
        super().__init__(no_op)
        self.forced_rounds = checks.whole("rounds", rounds)

    def forward(self, scores: Tensor, prices: Tensor, round: int) -> Tensor:
        roots = range(math.isqrt(round) + 1, math.isqrt(round + scores.shape[1]) + 1)
        if roots and self.no_op_score > -math.inf:
            scores, free = scores.clone(), (prices == 0).all(-1, keepdim=True)
            for root in roots:
                row = scores[:, root**2 - 1 - round]
                row.masked_fill_(free & (row < 0), 0)
        return scores
