"""How large the features and outcomes are, judged from all plays together."""

import torch
from torch import Tensor

from torchbandit.core.statistics import Statistics
from torchbandit.numerics.linalg import apply, diagonal, dot, outer, ratio


def feature_factors(total: Statistics) -> Tensor:
    """What to multiply each feature by, [runs, features], for a mean square of 1 across features.

    A feature's size is taken as sum x^2 / sum |x|, which is 1 for an indicator however rare it is. Its root
    mean square would blow up a rare category, and the learner would chase it. An unseen feature gets 0.
    """
    kept, runs = total.apart or total, total.runs
    squares, magnitudes, plays = diagonal(kept.gram[:, 0]), kept.feature_magnitudes(), kept.count
    if total.apart:
        squares, magnitudes, plays = (sums.unflatten(0, (runs, -1)).sum(1) for sums in (squares, magnitudes, plays))
    factors = ratio(magnitudes, squares)
    return factors * ratio(plays, (factors.square() * squares).mean(-1, keepdim=True)).sqrt()


def outcome_scales(squares: Tensor, plays: Tensor) -> Tensor:
    """Root mean squares from `squares` [runs, outputs] and their `plays`; 1 for an outcome that is all 0."""
    return torch.where(squares > 0, (squares / plays).sqrt(), 1.0)


def level(total: Statistics, factors: Tensor) -> Tensor:
    """The plainest fit, [runs, outputs, features]: least squares along the one direction that contexts share.

    It applies to features times `factors`.
    """
    sums = total.by_outcome()
    gram = sums.gram[:, :, 0] * outer(factors).unsqueeze(1)
    direction = apply(gram, gram.sum(-1))
    cross = sums.cross[:, :, 0] * factors.unsqueeze(1)
    return direction * ratio(dot(direction, cross), dot(direction, apply(gram, direction)))
