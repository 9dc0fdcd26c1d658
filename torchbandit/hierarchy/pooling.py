"""Arms around their clusters' centres, given a Gaussian likelihood for each arm. Tensors lead with [runs, outputs]."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.hierarchy.gaussian import Evidence, Prior
from torchbandit.numerics.linalg import apply, diagonal, invert


class Scatter(NamedTuple):
    """What some offsets say of their variance. Both are sums over the offsets, [runs, outputs, features]."""

    squares: Tensor  # of their posterior means
    freedom: Tensor  # of the share of each, from 0 to 1, that the data decide


class Pooled(NamedTuple):
    """The posterior of each arm's coefficients."""

    mean: Tensor  # [runs, outputs, arms, features]
    covariance: Tensor  # [runs, outputs, arms, features, features]
    within: Scatter  # of the arms around their centres
    between: Scatter  # of the centres around the centre of all


def pool(likelihood: Evidence, spread: Tensor, between: Tensor, grand: Prior, memberships: Tensor) -> Pooled:
    """Coefficients are their centre plus independent offsets with the variances `spread` [runs, outputs, features].

    Centres lie around the centre of all arms with the variances `between`, and `grand` is the prior of that.
    `likelihood` is of each arm's own coefficients, and `memberships` is [runs, arms, clusters].
    """
    prior_precision = 1 / spread.unsqueeze(2)
    own = invert(likelihood.precision + torch.diag_embed(prior_precision))
    shrinkage = own * prior_precision.unsqueeze(-2)  # how an arm's mean moves with its centre
    evidence = Evidence(likelihood.precision @ shrinkage, apply(shrinkage.mT, likelihood.shift))
    everyone = grand.centres(evidence.pool(torch.ones_like(memberships[..., :1])))
    prior = Prior.of(everyone.mean, everyone.covariance + torch.diag_embed(between).unsqueeze(2))
    clusters = prior.centres(evidence.pool(memberships))
    centres = clusters.per_arm(memberships)

    offsets = spread.unsqueeze(2) * evidence.surprise(centres.mean)
    told = diagonal(evidence.precision) - ((evidence.precision @ centres.covariance) * evidence.precision).sum(-1)
    covariance = own + shrinkage @ centres.covariance @ shrinkage.mT
    within = _scatter(offsets, spread.unsqueeze(2) * told)
    decided = 1 - diagonal(clusters.covariance) / (diagonal(everyone.covariance) + between.unsqueeze(2))
    return Pooled(centres.mean + offsets, covariance, within, _scatter(clusters.mean - everyone.mean, decided))


def _scatter(offsets: Tensor, decided: Tensor) -> Scatter:
    return Scatter(offsets.square().sum(2), decided.clamp(0, 1).sum(2))
