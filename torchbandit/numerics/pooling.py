"""Arms around their clusters' centres, given a Gaussian likelihood for each arm. Tensors lead with [runs, outputs]."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.numerics.hierarchy.gaussian import Evidence, Prior
from torchbandit.numerics.linalg import apply, diagonal, invert


class Pooled(NamedTuple):
    """The posterior of each arm's coefficients, and of their offsets from the centre."""

    mean: Tensor  # [runs, outputs, arms, features]
    covariance: Tensor  # [runs, outputs, arms, features, features]
    offsets: Tensor  # as `mean`
    freedom: Tensor  # as `mean`: from 0 to 1, how much of each offset the data decide


def pool(likelihood: Evidence, spread: Tensor, between: Tensor, grand: Prior, memberships: Tensor) -> Pooled:
    """Coefficients are their centre plus independent offsets with the variances `spread` [runs, outputs, features].

    Centres lie around the centre of all arms with the variances `between`, and `grand` is the prior of that.
    `likelihood` is of each arm's own coefficients, and `memberships` is [runs, arms, clusters].
    """
    tightness = 1 / spread.unsqueeze(2)
    own = invert(likelihood.precision + torch.diag_embed(tightness))
    reliance = own * tightness.unsqueeze(-2)  # how an arm's mean moves with its centre
    evidence = Evidence(likelihood.precision @ reliance, apply(reliance.mT, likelihood.shift))
    everyone = grand.centres(evidence.pool(torch.ones_like(memberships[..., :1])))
    prior = Prior.of(everyone.mean, everyone.covariance + torch.diag_embed(between).unsqueeze(2))
    centres = prior.centres(evidence.pool(memberships)).per_arm(memberships)

    offsets = spread.unsqueeze(2) * evidence.surprise(centres.mean)
    told = diagonal(evidence.precision) - ((evidence.precision @ centres.covariance) * evidence.precision).sum(-1)
    covariance = own + reliance @ centres.covariance @ reliance.mT
    return Pooled(centres.mean + offsets, covariance, offsets, (spread.unsqueeze(2) * told).clamp(0, 1))
