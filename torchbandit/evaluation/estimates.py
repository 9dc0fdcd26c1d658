"""A policy's totals from a log, and how sure they are."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

_CLEARLY = 3  # standard errors, by which the weights' sum must miss before that is taken for more than luck
_SLIGHT, _SLIGHT_IF_ESTIMATED = 0.01, 0.1  # and the share of the plays by which it must, as no model is exact


class Observations(NamedTuple):
    """What the log says of each row."""

    outcomes: np.ndarray  # [rows, outputs]
    predicted: np.ndarray  # [rows, outputs], for the logged arm, by a model that did not see the row
    propensities: np.ndarray  # [rows]
    estimated: bool = False  # whether those are a model's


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
        instability: from 0 to 1, how much the policy depends on the rows that it was fitted on. Each fold's luck shapes
            the other folds' policies, which correlates their errors, and can double the variance.

    Attributes:
        weights: [rows], the policy's chance of the logged arm over the log's.
        terms: [rows, outputs]. Their sum is the doubly robust estimate.
        unsupported: the share of the policy's plays that the log could never have made.
        excess: the share by which the weights add up to too much, which they do if the propensities are too small.
    """

    def __init__(self, choices: Choices, evidence: Observations, instability: float = 0.0) -> None:
        self.weights = weights = choices.agreement / evidence.propensities
        self.terms = choices.expected + weights[:, None] * (evidence.outcomes - evidence.predicted)
        self.plays, self.rewards = choices.plays.sum(dtype=float), evidence.outcomes[:, 0]
        self.least, self.most = self.rewards.min(), self.rewards.max()

        # Where the log could have made the policy's choice, a row's weight is 1 on average.
        error = math.sqrt(np.sum(weights**2 * (1 - evidence.propensities)))
        shortfall = self.plays - weights.sum()
        slight = _SLIGHT_IF_ESTIMATED if evidence.estimated else _SLIGHT
        shortfall *= abs(shortfall) > max(_CLEARLY * error, slight * self.plays)
        if certain := (choices.plays - choices.agreement)[evidence.propensities == 1].sum(dtype=float):
            shortfall = max(shortfall, certain)  # the log had no choice in those rows
        self.unsupported, self.excess = (max(0, side) / (self.plays or 1) for side in (shortfall, -shortfall))
        # A log that happens to have few of the policy's rows also shows too little of their noise.
        thinness = (self.plays - max(shortfall, 0)) / (weights.sum() or 1)
        self.inflation = (1 + instability) * max(thinness, 1) ** 2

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
    def costs(self) -> np.ndarray:
        return self.terms[:, 1:].sum(0).clip(min=0)

    @property
    def cost_margins(self) -> np.ndarray:
        """Two standard errors of each cost."""
        return 2 * np.sqrt(self.inflation * len(self.terms) * self.terms[:, 1:].var(0, ddof=1))

    def reward(self) -> Interval:
        found = self._interval(self.terms[:, 0], self.weights, self.inflation, self.unsupported)
        return Interval(*np.clip(found, self.plays * self.least, self.plays * self.most).tolist())

    def gain_over(self, other: "Estimate") -> Interval:
        """Paired by row, so that what the two policies share cancels."""
        terms, weights = self.terms[:, 0] - other.terms[:, 0], self.weights - other.weights
        value, low, high = self._interval(terms, weights, max(self.inflation, other.inflation), self.unsupported)
        below, above = other._unknown(other.unsupported)
        shift = self.reward().value - other.reward().value - value  # if either was cut to what is possible
        return Interval(value + shift, low - above + min(shift, 0), high + below + max(shift, 0))

    @property
    def _mean(self) -> float:
        """The reward of a play."""
        return float(np.clip(self.terms[:, 0].sum() / (self.plays or 1), self.least, self.most))

    def _unknown(self, share: float) -> tuple[float, float]:
        """How much less and how much more a `share` of the plays might earn, if the log says nothing of them."""
        return share * self.plays * (self._mean - self.least), share * self.plays * (self.most - self._mean)

    def _interval(self, terms: np.ndarray, weights: np.ndarray, inflation: float, unsupported: float) -> Interval:
        quantile = stdtrit(max(self.effective_rows - 1, 2), 0.975)
        reach = quantile * math.sqrt(inflation * len(terms) * terms.var(ddof=1))
        # Near the end of its range a reward varies more if it is truly further in, as in Wilson's interval. So a few
        # rare clicks leave more room above than below, and a policy whose rows had none still has some.
        usual_weight = weights @ abs(weights) / (max(weights.clip(min=0).sum(), -weights.clip(max=0).sum()) or 1)
        lean = quantile**2 * usual_weight * ((self.least + self.most) / 2 - self._mean)
        far = abs(lean) + math.hypot(reach, lean)
        (below, above), value = self._unknown(unsupported), float(terms.sum())
        return Interval(
            value, value - (far if lean < 0 else reach) - below, value + (far if lean > 0 else reach) + above
        )
