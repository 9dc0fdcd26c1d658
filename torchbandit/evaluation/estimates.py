"""A policy's totals from a log, and how sure they are."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from torchbandit.evaluation.design import Design

_BY_LUCK = 0.001
_CLEARLY = 3  # standard errors, by which the weights' sum must miss before that is taken for more than luck
_SLIGHT, _SLIGHT_IF_ESTIMATED = 0.01, 0.1  # and the share of the plays by which it must, as no model is exact


class Observations(NamedTuple):
    """What the log says of each row."""

    outcomes: np.ndarray  # [rows, outputs]
    predicted: np.ndarray  # [rows, outputs], for the logged arm, by a model that did not see the row
    propensities: np.ndarray  # [rows]
    design: Design
    estimated: bool = False  # whether the propensities are a model's
    levels: np.ndarray | float = 0.0  # [rows, outputs], what the time adds to the outcomes of any arm

    def with_levels(self, stretches: np.ndarray) -> "Observations":
        """If the rewards' level moves between `stretches` [rows], a good week must not favour the arm that had it."""
        weights, errors = self.design.weights, self.outcomes - self.predicted
        sums = np.array([np.bincount(stretches, weights * each) for each in errors.T])
        variances = np.bincount(stretches, weights**2) * errors[:, 0].var() + 1e-300
        if (sums[0] ** 2 / variances).sum() <= chdtri(len(variances), _BY_LUCK):
            return self
        return self._replace(levels=(sums / np.bincount(stretches, weights).clip(min=1e-300)).T[stretches])


class Choices(NamedTuple):
    """What a policy does in each row."""

    expected: np.ndarray  # [rows, outputs], the model's outcomes under the policy
    agreement: np.ndarray  # [rows], the chance that it plays the logged arm
    plays: np.ndarray  # [rows], the chance that it plays any

    @classmethod
    def blank(cls, rows: int, outputs: int) -> "Choices":
        return cls(np.zeros((rows, outputs)), np.zeros(rows, np.float32), np.zeros(rows, np.float32))

    def fill(self, rows: np.ndarray, part: "Choices") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[rows] = values


class Interval(NamedTuple):
    """An estimate, and its 95% interval."""

    value: float
    low: float
    high: float


class Estimate:
    """One policy's.

    Args:
        instability: from 0 to 1, the share of the policy's choices that are in doubt. Each fold's luck shapes
            the other folds' policies, which correlates their errors, and doubles the variance where all is luck.

    Attributes:
        ratios: [rows], the policy's chance of the logged arm over the log's.
        weights: [rows], those times the rounds that each row stands for.
        terms: [rows, outputs]. Their sum over the rounds is the doubly robust estimate.
        noise: [rows, outputs], the part of those that the model does not predict.
        unsupported: the share of the policy's plays that the log could never have made.
        excess: the share by which the weights add up to too much, which they do if the propensities are too small.
    """

    def __init__(self, choices: Choices, evidence: Observations, instability: float = 0.0) -> None:
        self.design = design = evidence.design
        self.ratios = choices.agreement / evidence.propensities
        self.weights = weights = design.weights * self.ratios
        residuals = evidence.outcomes - evidence.predicted - evidence.levels
        self.noise = self.ratios[:, None] * residuals + choices.plays[:, None] * evidence.levels
        self.terms = choices.expected + self.noise
        self.plays, self.rewards = float(design.weights @ choices.plays), evidence.outcomes[:, 0]
        self.least, self.most = self.rewards.min(), self.rewards.max()

        # Where the log could have made the policy's choice, a row's ratio is 1 on average.
        variance = np.sum(weights**2 * (1 - evidence.propensities))
        if design.sticky:
            variance = max(variance, design.clustered_variance(self.ratios - choices.plays))
        shortfall = self.plays - weights.sum()
        slight = _SLIGHT_IF_ESTIMATED if evidence.estimated else _SLIGHT
        shortfall *= abs(shortfall) > max(_CLEARLY * math.sqrt(variance), slight * self.plays)
        if certain := design.weights @ ((choices.plays - choices.agreement) * (evidence.propensities == 1)):
            shortfall = max(shortfall, certain)  # the log had no choice in those rows
        self.unsupported, self.excess = (max(0, side) / (self.plays or 1) for side in (shortfall, -shortfall))
        # A log that happens to have few of the policy's rows also shows too little of their noise.
        thinness = (self.plays - max(shortfall, 0)) / (weights.sum() or 1)
        self.inflation = (1 + instability) * max(thinness, 1) ** 2

    @classmethod
    def of_the_log(cls, evidence: Observations) -> "Estimate":
        return cls(Choices(evidence.predicted, evidence.propensities, np.ones(len(evidence.outcomes))), evidence)

    @property
    def effective_rows(self) -> float:
        """Kish's: how many rows of the policy's own would be as informative."""
        return self.weights.sum() ** 2 / (np.sum(self.weights**2) or 1)

    @property
    def self_normalised(self) -> float:
        """The weighted mean of the logged rewards, times the policy's plays. It uses no model."""
        total = self.weights.sum()
        return self.plays * (self.weights @ self.rewards) / total if total else math.nan if self.plays else 0.0

    @property
    def totals(self) -> np.ndarray:
        """[outputs]."""
        return self.design.weights @ self.terms

    @property
    def costs(self) -> np.ndarray:
        return self.totals[1:].clip(min=0)

    @property
    def cost_margins(self) -> np.ndarray:
        """Half the 95% interval of each cost."""
        pairs = zip(self.terms.T[1:], self.noise.T[1:], strict=True)
        margins = [self.design.margin(terms, noise, self.ratios, math.inf) for terms, noise in pairs]
        return math.sqrt(self.inflation) * np.array(margins)

    @property
    def surprise(self) -> float:
        """What a play earns beyond the model's prediction. It is below 0 where the policy picks the model's luck."""
        return float(self.design.weights @ self.noise[:, 0] / (self.plays or 1))

    def reward(self) -> Interval:
        found = self._interval(self.terms[:, 0], self.noise[:, 0], self.ratios, self.inflation)
        return Interval(*np.clip(found, self.plays * self.least, self.plays * self.most).tolist())

    def gain_over(self, other: "Estimate") -> Interval:
        """Paired by row, so that what the two policies share cancels."""
        terms, noise = self.terms[:, 0] - other.terms[:, 0], self.noise[:, 0] - other.noise[:, 0]
        value, low, high = self._interval(
            terms, noise, self.ratios - other.ratios, max(self.inflation, other.inflation)
        )
        below, above = other._unknown(other.unsupported)
        shift = self.plays * self._mean - other.plays * other._mean - value  # if either was cut to what is possible
        return Interval(*map(float, (value + shift, low - above + min(shift, 0), high + below + max(shift, 0))))

    @property
    def _mean(self) -> float:
        """The reward of a play."""
        return float(np.clip(self.totals[0] / (self.plays or 1), self.least, self.most))

    def _unknown(self, share: float) -> tuple[float, float]:
        """How much less and how much more a `share` of the plays might earn, if the log says nothing of them."""
        return share * self.plays * (self._mean - self.least), share * self.plays * (self.most - self._mean)

    def _interval(self, terms: np.ndarray, noise: np.ndarray, ratios: np.ndarray, inflation: float) -> Interval:
        design, freedom = self.design, max(self.effective_rows - 1, 2)
        reach = math.sqrt(inflation) * design.margin(terms, noise, ratios, freedom)
        quantile, weights = stdtrit(freedom, 0.975), design.weights * ratios
        # Near the end of its range a reward varies more if it is truly further in, as in Wilson's interval. So a few
        # rare clicks leave more room above than below, and a policy whose rows had none still has some.
        usual_weight = weights @ abs(weights) / (max(weights.clip(min=0).sum(), -weights.clip(max=0).sum()) or 1)
        lean = quantile**2 * usual_weight * ((self.least + self.most) / 2 - self._mean)
        far = abs(lean) + math.hypot(reach, lean)
        (below, above), value = self._unknown(self.unsupported), float(design.weights @ terms)
        return Interval(
            value, value - (far if lean < 0 else reach) - below, value + (far if lean > 0 else reach) + above
        )
