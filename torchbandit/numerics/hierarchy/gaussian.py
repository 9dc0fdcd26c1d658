"""Inference about the clusters' centres, with each arm's own coefficients integrated out."""

from typing import NamedTuple

from torch import Tensor

from torchbandit.numerics.cholesky import log_integral
from torchbandit.numerics.hierarchy import mixing
from torchbandit.numerics.linalg import apply, invert, outer


class Evidence(NamedTuple):
    """What each of n arms, or groups of arms, says of a centre c: a log likelihood c'shift - c'precision c / 2."""

    precision: Tensor  # [runs, outputs, n, features, features]
    shift: Tensor  # [runs, outputs, n, features]

    def pool(self, memberships: Tensor) -> "Evidence":
        """Each cluster's evidence, from `memberships` [runs, arms, clusters]."""
        return Evidence(*mixing.mixed(memberships.mT, *self))

    def surprise(self, centres: Tensor) -> Tensor:
        """The gradient of each log likelihood at its own centre; both [runs, outputs, n, features]."""
        return self.shift - apply(self.precision, centres)

    def log_likelihood(self, mean: Tensor, second_moment: Tensor) -> Tensor:
        """Expected under each cluster's centre, given its two moments: [runs, n, clusters]."""
        return mixing.log_likelihood(*self, mean, second_moment)


class Centres(NamedTuple):
    """A Gaussian belief about n centres."""

    mean: Tensor  # [runs, outputs, n, features]
    covariance: Tensor  # [runs, outputs, n, features, features]

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance + outer(self.mean)

    def per_arm(self, memberships: Tensor) -> "Centres":
        """Each arm's centre. Its covariance includes the doubt over which cluster the arm is in."""
        return Centres(*mixing.mixture(memberships, *self))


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
