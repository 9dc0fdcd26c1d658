"""What every chooser takes and gives."""

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.core.statistics import Statistics

TIE = 16  # roundings, by which equal models can score apart
_ROUNDING = 1e-5  # chances that sum to this near 1 leave nothing to the no-op


class Chooser(Part):
    """Gives each arm a chance. The learner draws from those chances, and so knows each decision's propensity."""

    def forward(self, scores: Tensor, no_op_score: float, round: int) -> Tensor:
        """The chance of each arm, [runs, rounds, arms].

        What the chances leave of 1 is the no-op's. If they sum to more than 1 they are scaled down. Whatever is
        given to a forbidden arm, NaN included, counts as 0.

        Args:
            scores: [runs, rounds, arms], -inf for an arm that is unavailable, unaffordable or forbidden.
            no_op_score: the score of playing nothing: 0, or -inf if the explorer allows no round to be skipped.
            round: the number of the block's first round.
        """
        raise NotImplementedError

    def fit(self, statistics: Statistics) -> None:
        """Called at each refit, for a chooser that needs to know the size of the rewards."""

    def choose(
        self, scores: Tensor, allowed: Tensor | None, no_op_score: float, round: int, check: bool
    ) -> tuple[Tensor, Tensor]:
        """Draw arms [runs, rounds], with -1 for the no-op, and give the chances that they were drawn from.

        As in `forward`, chances that sum to more than 1 stand for their shares of that sum.
        `allowed` is bool and broadcasts to `scores`. An arm that scores inf is forced.
        """
        scores = masked(scores, allowed)
        forced = scores.isposinf()
        any_forced = forced.any(-1, keepdim=True)
        chances = self(scores.masked_fill(forced, 0), no_op_score, round)
        name = f"the chances from {type(self).__name__}"
        checks.shape(name, chances, runs=scores.shape[0], rounds=scores.shape[1], arms=scores.shape[2])
        chances = torch.where(any_forced, forced, chances.double().masked_fill(scores.isneginf(), 0))
        if check:
            checks.magnitude(name, chances, signed=False)

        total = chances.sum(-1, keepdim=True)
        chances = chances / torch.where(total > 1 - _ROUNDING, total, 1.0)
        luck = self.stream.uniform(scores.shape[1], 1, start=round)
        passed = (chances.cumsum(-1) <= luck).sum(-1)
        return passed.masked_fill_(passed == scores.shape[2], -1), chances


def masked(scores: Tensor, allowed: Tensor | None) -> Tensor:
    return scores if allowed is None else torch.where(allowed, scores, -torch.inf)


def leaders(scores: Tensor, no_op_score: float) -> Tensor:
    """1 for each round's best arms and 0 for the others, or for all if the no-op beats them: [runs, rounds, arms]."""
    limits, best = torch.finfo(scores.dtype), scores.amax(-1, keepdim=True)
    bar = best * (1 - TIE * limits.eps)
    if no_op_score < 0:
        bar = bar.minimum(best)
    return scores.clone().ge_(bar.clamp_min_(max(no_op_score, limits.min)))
