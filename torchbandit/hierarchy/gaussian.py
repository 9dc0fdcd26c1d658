"""Inference about the clusters' centres, with each arm's own coefficients integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.linalg import apply, cholesky, diagonal, invert, outer

BETWEEN = 0.17  # prior variance of a centre's predictions, in standard units


class Evidence(NamedTuple):
    """What each of n arms, or groups of arms, says of a centre c: a log likelihood c'shift - c'precision c / 2."""

    precision: Tensor  # [runs, outputs, n, features, features]
    shift: Tensor  # [runs, outputs, n, features]

    def pool(self, memberships: Tensor) -> "Evidence":
        """Each cluster's evidence, from `memberships` [runs, arms, clusters]."""
        weights = memberships.mT.unsqueeze(1)
        return Evidence(_mix(weights, self.precision), weights @ self.shift)

    def surprise(self, centres: Tensor) -> Tensor:
        """The gradient of each log likelihood at its own centre; both [runs, outputs, n, features]."""
        return self.shift - apply(self.precision, centres)

    def log_likelihood(self, mean: Tensor, second_moment: Tensor) -> Tensor:
        """Expected under each cluster's centre, given its two moments: [runs, n, clusters]."""
        quadratic = self.precision.flatten(-2) @ second_moment.flatten(-2).mT
        return (self.shift @ mean.mT).sub_(quadratic, alpha=0.5).sum(1)


class Centres(NamedTuple):
    """A Gaussian belief about n centres."""

    mean: Tensor  # [runs, outputs, n, features]
    covariance: Tensor  # [runs, outputs, n, features, features]

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance + outer(self.mean)

    def per_arm(self, memberships: Tensor) -> "Centres":
        """Each arm's centre. Its covariance includes the doubt over which cluster the arm is in."""
        weights = memberships.unsqueeze(1)
        mean = weights @ self.mean
        return Centres(mean, _mix(weights, self.moments[1]).addcmul_(mean.unsqueeze(-1), mean.unsqueeze(-2), value=-1))


def centres(pooled: Evidence, grand_mean: Tensor) -> Centres:
    """The posterior of each group's centre. `grand_mean` is [runs, outputs, 1, features]."""
    precision, shift = _with_prior(pooled, grand_mean)
    covariance = invert(precision)
    return Centres(apply(covariance, shift), covariance)


def log_marginal(pooled: Evidence, grand_mean: Tensor) -> Tensor:
    """Each group's log likelihood with its centre integrated out, [runs, n]; 0 for an empty group."""
    tightness = grand_mean.shape[-1] / BETWEEN
    precision, shift = _with_prior(pooled, grand_mean)
    root = cholesky(precision)
    fit = torch.linalg.solve_triangular(root, shift.unsqueeze(-1), upper=False).square().sum((-2, -1))
    occam = (diagonal(root) / tightness**0.5).log().sum(-1)
    return ((fit - tightness * grand_mean.square().sum(-1)) / 2 - occam).sum(1)


def _with_prior(pooled: Evidence, grand_mean: Tensor) -> Evidence:
    tightness = grand_mean.shape[-1] / BETWEEN
    precision = pooled.precision.clone()
    diagonal(precision).add_(tightness)
    return Evidence(precision, pooled.shift + tightness * grand_mean)


def _mix(weights: Tensor, matrices: Tensor) -> Tensor:
    return (weights @ matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])
