"""How far a model's costs can be believed. A policy picks the rows that look cheap, so it finds the model's errors."""

import numpy as np

from torchbandit.evaluation.estimates import Evidence
from torchbandit.evaluation.policies import Batch

_DOUBT = 0.7  # by this share a policy's costs are thought to be off, before its bills are seen
_EXACT = 1e-9


class Bills:
    """Sets predicted costs beside the logged ones.

    Args:
        batch: a random sample of the rows, with the predictions of models that are like the one to be corrected.

    Attributes:
        trust: [resources], the share of a predicted difference between two rows that the bills bear out.
    """

    def __init__(self, batch: Batch, evidence: Evidence) -> None:
        self.costs, self.propensities = evidence.outcomes[batch.rows, 1:], evidence.propensities[batch.rows]
        means = batch.expected[..., 1:].mean(0)
        usual = np.where(means > 0, means, np.inf)[batch.played]  # an arm's own, since prices differ by factors
        predicted = (batch.of_arms(batch.played)[:, 1:] - means[batch.played]) / usual
        logged = (self.costs - means[batch.played]) / usual
        self.trust = (((predicted * logged).sum(0) + _EXACT) / (np.square(predicted).sum(0) + _EXACT)).clip(0, 1)
        self.batch = self.tempered(batch, means)

        self.predicted = self.batch.of_arms(batch.played)[:, 1:]
        errors, sizes = (np.square(each / usual).sum(0) for each in (self.costs - self.predicted, self.predicted))
        self.noise = errors / (sizes + _EXACT)  # the variance of a bill over its prediction

    def tempered(self, batch: Batch, means: np.ndarray) -> Batch:
        """With each cost drawn towards its arm's entry in `means` [arms, resources]."""
        expected = batch.expected.copy()
        expected[..., 1:] += (1 - self.trust) * (means - expected[..., 1:])
        return batch._replace(expected=expected)

    def factor(self, arms: np.ndarray) -> np.ndarray:
        """[resources], what it costs to play `arms` [n] in the batch's rows, over what the model says."""
        weights = (arms == self.batch.played) / self.propensities
        planned, variance = weights @ self.predicted, self.noise * (weights**2 @ self.predicted**2)
        planned = np.where(known := planned > 0, planned, 1.0)
        variance /= planned**2
        belief = known * _DOUBT**2 / (_DOUBT**2 + variance)
        # Spending is in inverse proportion to this factor, so the factor's noise would raise it on average.
        return (1 + belief * (weights @ self.costs / planned - 1)) * (1 + belief * variance)
