"""The hierarchy as a whole: units and variances, refined a step at a time as data arrives."""

import math
from typing import NamedTuple

from torch import Tensor

from torchbandit import scales
from torchbandit.hierarchy import gaussian
from torchbandit.hierarchy.gaussian import Centres, Evidence
from torchbandit.hierarchy.units import Sample, Units
from torchbandit.hierarchy.variances import Variances
from torchbandit.linalg import apply, dot, invert, ratio
from torchbandit.stateful import Stateful
from torchbandit.statistics import Statistics

_STEPS_PER_E_FOLD, _MOST_STEPS = 5, 24


class Arms(NamedTuple):
    """Some arms as the hierarchy sees them. Matrices are [runs, outputs, arms, features, features]."""

    sample: Sample
    evidence: Evidence
    covariance: Tensor  # of an arm's coefficients, were its centre known
    reliance: Tensor  # how their mean moves with that centre


class Hierarchy(Stateful):
    """A fit is `begin`, then for each step `settle`, `view`, memberships and centres by the caller, and `learn`."""

    def __init__(self) -> None:
        super().__init__()
        self.rounds = 0
        self.units, self.variances = Units(), Variances()

    def begin(self, statistics: Statistics) -> int:
        """Start a fit, and say how many steps it needs: one if the data has grown a little, more if by much."""
        total = statistics.total()
        if self.rounds:
            self.units.follow(statistics, total, self._log_scale(statistics))
        else:
            self.units.start(total)
            self.variances.start(self.units.typical)
        growth, self.rounds = max(statistics.rounds, 1) / max(self.rounds, 4), statistics.rounds
        return max(1, min(round(_STEPS_PER_E_FOLD * math.log(growth)), _MOST_STEPS))

    def settle(self, statistics: Statistics) -> None:
        """Centre the arms' cost scales, which `learn` has moved."""
        for _ in range(2):
            self.units.recentre(statistics, self._log_scale(statistics))

    def view(self, statistics: Statistics) -> Arms:
        """What the arms of `statistics`, all or some, say under the present variances."""
        sample = self.units.standardise(statistics, self._log_scale(statistics))
        tightness = invert(self.variances.spread(self.units.typical))
        noise = self.variances.noise[..., None, None]
        covariance = invert(tightness.unsqueeze(2).addcdiv(sample.gram, noise.unsqueeze(-1)))
        reliance = (covariance.flatten(2, 3) @ tightness).view_as(covariance)
        precision = (reliance.mT.flatten(2, 3) @ -tightness).view_as(covariance).add_(tightness.unsqueeze(2))
        shift = apply(covariance, sample.cross / noise) @ tightness
        return Arms(sample, Evidence(precision, shift), covariance, reliance)

    def grand_mean(self, statistics: Statistics, evidence: Evidence) -> Tensor:
        """The centre of all arms together, shrunk to the plainest fit: [runs, outputs, 1, features]."""
        pooled = Evidence(*(value.sum(2, keepdim=True) for value in evidence))
        plain = scales.level(statistics.total(), self.units.feature_factors).unsqueeze(2)
        plain = plain * ratio(dot(plain, pooled.shift), dot(plain, apply(pooled.precision, plain)))
        return gaussian.centres(pooled, plain).mean

    def learn(self, arms: Arms, centres: Centres, grand_mean: Tensor) -> None:
        """Refine the variances and the typical arm, given each arm's `centres`."""
        self.variances.learn(arms.sample, arms.evidence, centres, self.units.typical)
        self.units.typical = grand_mean[:, :, 0]

    def predict(self, arms: Arms, centres: Centres) -> tuple[Tensor, Tensor]:
        """The `mean` and `inverse_gram` of a `Posterior`, given each arm's `centres`."""
        mean = centres.mean + arms.evidence.surprise(centres.mean) @ self.variances.spread(self.units.typical)
        covariance = (arms.reliance @ centres.covariance @ arms.reliance.mT).add_(arms.covariance)
        covariance /= self.variances.noise[..., None, None, None]
        return self.units.restore(mean, covariance, arms.sample.log_scale)

    def noise(self) -> Tensor:
        """The deviation of a typical arm's outcomes, in the user's units: [runs, outputs]."""
        return self.variances.noise.sqrt() * self.units.outcome_scales

    def _log_scale(self, statistics: Statistics) -> Tensor:
        return self.units.log_scale(statistics, self.variances.noise, self.variances.components[..., -1])
