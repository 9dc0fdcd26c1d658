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
    squares = diagonal(total.gram[:, 0])
    factors = ratio(total.feature_magnitudes(), squares)
    return factors * ratio(total.count, (factors.square() * squares).mean(-1, keepdim=True)).sqrt()


def outcome_scales(squares: Tensor, plays: Tensor) -> Tensor:
    """Root mean squares from `squares` [runs, outputs] and `plays` [runs, 1]; 1 for an outcome that is all 0."""
    return torch.where(squares > 0, (squares / plays).sqrt(), 1.0)


def level(total: Statistics, factors: Tensor) -> Tensor:
    """The plainest fit, [runs, outputs, features]: least squares along the one direction that contexts share.

    It applies to features times `factors`.
    """
    gram = total.gram * outer(factors).unsqueeze(1)
    direction = apply(gram, gram.sum(-1))
    cross = total.cross[:, 0].mT * factors.unsqueeze(1)
    return direction * ratio(dot(direction, cross), dot(direction, apply(gram, direction)))
