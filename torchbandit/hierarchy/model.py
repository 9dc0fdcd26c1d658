"""The hierarchy as a whole: units and variances, refined a step at a time as data arrives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbandit.core import scales
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.hierarchy import moves
from torchbandit.hierarchy.gaussian import Centres, Evidence, Prior, Sample
from torchbandit.hierarchy.units import Units
from torchbandit.hierarchy.variances import Variances
from torchbandit.kernels.hierarchy import integrated_loop
from torchbandit.numerics.linalg import apply, diagonal, dot, invert_in_place, ratio, sandwich
from torchbandit.numerics.sequences import as_float

BETWEEN = 0.12  # prior variance of a centre's predictions, in standard units
_STEPS_PER_E_FOLD, _MOST_STEPS = 5, 24


class Arms(NamedTuple):
    """Some arms as the hierarchy sees them. Matrices are [runs, outputs, arms, features, features]."""

    sample: Sample
    evidence: Evidence
    covariance: Tensor  # of an arm's coefficients, were its centre known
    shrinkage: Tensor  # how their mean moves with each entry of that centre, a row for each
    log_constant: Tensor  # [runs], the part of the arms' log likelihood that the spread changes and no centre does


class Hierarchy(Stateful):
    """A fit is `begin`, then steps: `settle`, `view`, memberships and centres by the caller, and `learn`."""

    rounds: Tensor  # at the last fit

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("rounds", torch.zeros((), dtype=torch.float64))
        self.units, self.variances = Units(), Variances()

    def begin(self, statistics: Statistics) -> int:
        """Start a fit, and say how many steps it needs."""
        earlier = int(self.rounds)
        self._prepare(statistics, is_first=not earlier)
        self.rounds = as_float(statistics.rounds, statistics.moments.device)
        # One if the data has grown a little since the last fit, and more if by much.
        growth = math.log(max(int(statistics.rounds), 1) / max(earlier, 4))
        return max(1, min(round(_STEPS_PER_E_FOLD * growth), _MOST_STEPS))

    def settle(self, statistics: Any) -> Sample:
        """Centre the arms' cost scales, which `learn` has moved, and standardise all arms."""
        for _ in range(2):
            self.units.recentre(statistics, self._log_scale(statistics))
        return self.standardise(statistics)

    def standardise(self, statistics: Statistics) -> Sample:
        """Some arms, or all, in the present standard units."""
        return self.units.standardise(statistics, self.variances)

    def view(self, sample: Sample) -> Arms:
        """What the arms say under the present variances."""
        prior_log_root = invert_in_place(prior_precision := self.variances.spread(self.units.typical))
        noise_precision = sample.weight / self.variances.noise.unsqueeze(-1)
        precision, shift, covariance, shrinkage, logarithms = integrated(
            sample.gram, sample.cross, noise_precision, prior_precision
        )
        log_constant = (logarithms - prior_log_root.unsqueeze(2)).sum((1, 2))
        return Arms(sample, Evidence(precision, shift), covariance, shrinkage, log_constant)

    def grand_centre(self, statistics: Any, evidence: Evidence) -> Centres:
        """The centre of all arms together, shrunk to the plainest fit."""
        total = Evidence(*(value.sum(2, keepdim=True) for value in evidence))
        plain = scales.level(statistics.total(), self.units.feature_factors).unsqueeze(2)
        plain = plain * ratio(dot(plain, total.shift), dot(plain, apply(total.precision, plain)))
        return self.vague_prior(plain).centres(total)

    def vague_prior(self, mean: Tensor) -> Prior:
        """A centre may lie in any direction from `mean` [runs, outputs, 1, features]."""
        return Prior.of(mean, torch.diag_embed(torch.full_like(mean, BETWEEN / mean.shape[-1])))

    def fitted_prior(self, grand: Centres, evidence: Evidence, memberships: Tensor) -> Prior:
        """A prior that is wide only where arms or clusters differ, for judging whether a cluster exists.

        Under the vague one, clusters that differ in a single coefficient would have to pay for every other.
        """
        offsets = self.vague_prior(grand.mean).centres(evidence.pool(memberships)).mean - grand.mean
        weights = memberships.sum(1).clamp(max=1)[:, None, :, None]
        between = ratio((offsets * weights).mT @ offsets, weights.sum(2, keepdim=True))
        diagonal(between).add_(diagonal(between).mean(-1, keepdim=True))  # a few clusters span few directions
        covariance = between + 2 * self.variances.spread(self.units.typical)
        return Prior.of(grand.mean, covariance.unsqueeze(2) + 4 * grand.covariance)

    def least_gain(self) -> Tensor | float:
        """The nats by which a split must raise the bound, [runs] or one number."""
        return moves.LEAST_GAIN

    def better_variances(self, arms: Arms) -> Callable[[Centres], tuple[Tensor, Tensor]]:
        """The function from each arm's centres to the next noise and components."""
        variances, typical = self.variances, self.units.typical
        scoring = variances.scoring(arms.evidence, typical)
        return lambda centres: variances.step(arms.sample, arms.evidence, centres, typical, scoring)

    def learn(self, noise: Tensor, components: Tensor, grand: Centres) -> None:
        """End a step."""
        self.variances.noise, self.variances.components = noise, components
        self.units.move_typical(grand.mean[:, :, 0], self.variances)

    def posterior(self, arms: Arms, centres: Centres) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of each arm's coefficients, given its `centres`."""
        mean = centres.mean + arms.evidence.surprise(centres.mean) @ self.variances.spread(self.units.typical)
        return mean, sandwich(arms.shrinkage, centres.covariance).add_(arms.covariance)

    def predict(self, arms: Arms, centres: Centres) -> tuple[Tensor, Tensor]:
        """The same in the user's units, as the `mean` and `inverse_gram` of a `Posterior`."""
        mean, covariance = self.posterior(arms, centres)
        covariance /= self.variances.noise[..., None, None, None]
        return self.units.restore(mean, covariance, arms.sample.log_scale)

    def noise(self) -> Tensor:
        """The deviation of a typical arm's outcomes, in the user's units: [runs, outputs]."""
        return self.variances.noise.sqrt() * self.units.outcome_scales

    def _prepare(self, statistics: Statistics, is_first: bool) -> None:
        total = statistics.total()
        if is_first:
            self.units.start(total)
            self.variances.start(self.units.typical)
        else:
            self.units.follow(statistics, total, self._log_scale(statistics))

    def _log_scale(self, statistics: Statistics) -> Tensor:
        return self.units.log_scale(statistics, self.variances)


def stalest_arms(plays: Tensor, counted: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Indices of the runs [runs, 1], and of the arms [runs, n] whose `plays` [runs, arms] have most outgrown `counted`.

    Their number is fixed by the `rounds` that have come, since counting the arms played would make a GPU wait.
    """
    runs, arms = plays.shape
    order = ((plays + 1) / (counted + 1)).argsort(descending=True, stable=True)
    return torch.arange(runs, device=plays.device).unsqueeze(1), order[:, : min(rounds, max(8, arms // 6))]


@integrated_loop
def integrated(gram: Tensor, cross: Tensor, noise_precision: Tensor, prior_precision: Tensor) -> tuple[Tensor, ...]:
    """The `precision` and `shift` of each arm's `Evidence`, and its `covariance`, `shrinkage` and log constant.

    Args:
        gram, cross: as in `Sample`.
        noise_precision: [runs, outputs, arms], the precision of one play.
        prior_precision: [runs, outputs, features, features], the inverse of the spread.
    """
    log_root = invert_in_place(
        covariance := prior_precision.unsqueeze(2).addcmul(gram, noise_precision[..., None, None])
    )
    cross = cross * noise_precision.unsqueeze(-1)
    shrinkage, own = (covariance.flatten(2, 3) @ prior_precision).view_as(covariance).mT, apply(covariance, cross)
    precision = (shrinkage.flatten(2, 3) @ -prior_precision).view_as(covariance).add_(prior_precision.unsqueeze(2))
    return precision, own @ prior_precision, covariance, shrinkage, (own * cross).sum(-1) / 2 - log_root
