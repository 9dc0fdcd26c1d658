"""Inference about the clusters' centres, with each arm's own coefficients integrated out."""

from typing import NamedTuple

from torch import Tensor

from torchbandit.kernels.hierarchy import likelihood_loop, mixture_loop, times_loop
from torchbandit.numerics.linalg import apply, invert, log_integral, outer


class Evidence(NamedTuple):
    """What each of n arms, or groups of arms, says of a centre c: a log likelihood c'shift - c'precision c / 2."""

    precision: Tensor  # [runs, outputs, n, features, features]
    shift: Tensor  # [runs, outputs, n, features]

    def pool(self, memberships: Tensor) -> "Evidence":
        """Each cluster's evidence, from `memberships` [runs, arms, clusters]."""
        return Evidence(*mixed(memberships.mT, *self))

    def surprise(self, centres: Tensor) -> Tensor:
        """The gradient of each log likelihood at its own centre; both [runs, outputs, n, features]."""
        return self.shift - apply(self.precision, centres)

    def log_likelihood(self, mean: Tensor, second_moment: Tensor) -> Tensor:
        """Expected under each cluster's centre, given its two moments: [runs, n, clusters]."""
        return log_likelihood(*self, mean, second_moment)


class Centres(NamedTuple):
    """A Gaussian belief about n centres."""

    mean: Tensor  # [runs, outputs, n, features]
    covariance: Tensor  # [runs, outputs, n, features, features]

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance + outer(self.mean)

    def per_arm(self, memberships: Tensor) -> "Centres":
        """Each arm's centre. Its covariance includes the doubt over which cluster the arm is in."""
        return Centres(*mixture(memberships, *self))


class Prior(NamedTuple):
    """Where centres are expected: the evidence of no arm, and the log of its normalising constant."""

    evidence: Evidence  # with n = 1
    log_normaliser: Tensor  # [runs, 1]

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor) -> "Prior":
        """From the fields of `Centres` with n = 1."""
        precision = invert(covariance.clone())
        shift = apply(precision, mean)
        return cls(Evidence(precision, shift), log_integral(precision.clone(), shift).sum(1))

    def centres(self, pooled: Evidence) -> Centres:
        """The posterior of each group's centre."""
        covariance = invert(pooled.precision + self.evidence.precision)
        return Centres(apply(covariance, pooled.shift + self.evidence.shift), covariance)

    def log_marginal(self, pooled: Evidence) -> Tensor:
        """Each group's log likelihood with its centre integrated out, [runs, n]; 0 for an empty group."""
        precision, shift = pooled.precision + self.evidence.precision, pooled.shift + self.evidence.shift
        return log_integral(precision, shift).sum(1) - self.log_normaliser


class Sample(NamedTuple):
    plays: Tensor  # [runs, outputs or 1, arms]
    gram: Tensor  # [runs, outputs or 1, arms, features, features]
    cross: Tensor  # [runs, outputs, arms, features]
    squares: Tensor  # [runs, outputs, arms]
    log_scale: Tensor  # [runs, outputs, arms], of the arm's costs; 0 for the reward
    weight: Tensor  # [runs, outputs, arms], the typical noise variance over the arm's own


def mixed(weights: Tensor, matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`weights` [runs, groups, members] times the members' [runs, outputs, members, n, n] and [..., n]."""
    return _times(weights, matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:]), _times(weights, vectors)


@times_loop
def _times(weights: Tensor, values: Tensor) -> Tensor:
    return weights.unsqueeze(1) @ values


@mixture_loop
def mixture(memberships: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    moment, mean = mixed(memberships, covariance + outer(mean), mean)
    return mean, moment.addcmul_(mean.unsqueeze(-1), mean.unsqueeze(-2), value=-1)


@likelihood_loop
def log_likelihood(precision: Tensor, shift: Tensor, mean: Tensor, moment: Tensor) -> Tensor:
    return (shift @ mean.mT).sub_(precision.flatten(-2) @ moment.flatten(-2).mT, alpha=0.5).sum(1)
