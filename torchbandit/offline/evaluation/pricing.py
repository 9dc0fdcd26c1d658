"""The policies that spend a budget, found without the rows that they are to be judged on."""

import numpy as np
import torch

from torchbandit import knapsack
from torchbandit.offline.evaluation.estimates import Evidence
from torchbandit.offline.evaluation.policies import Batch, Priced, Single, best_arms, bills

_SOLVED_CELLS = 400_000  # rows times arms, on which prices are searched for
_LOWEST, _HIGHEST = -14.0, 10.0  # logarithms of a level; at 0, spending at the pace costs all that a round can earn
_HALVINGS, _CORRECTIONS = 18, 2
_LEAST_SHARE = 1e-4  # of the bill, so that a high enough level meets every budget
_FEW = 10  # effective rows, at which a policy's own bills count for half in the correction of its costs


class Market:
    """Predicted costs are corrected by the bills of the rows in which a policy agrees with the log.

    Args:
        batch: a random sample of the rows.
        billed: another, on which predicted costs are set beside the logged ones.
    """

    def __init__(self, batch: Batch, billed: Batch, evidence: Evidence, no_op_score: float) -> None:
        self.batch, self.billed, self.no_op_score = batch, billed, no_op_score
        self.costs, self.propensities = evidence.outcomes[billed.rows, 1:], evidence.propensities[billed.rows]
        self.sample = batch.head(max(_SOLVED_CELLS // batch.expected.shape[1], 1))
        self.predicted = billed.of_arms(billed.played)[:, 1:]

    def priced(self, pace: np.ndarray) -> Priced:
        """`pace` is [resources], the budget of a round, and inf where there is none."""
        policy = self._solve(pace)
        for _ in range(_CORRECTIONS):
            arms = policy.arms(self.batch)
            spent = self.batch.of_arms(arms)[:, 1:].mean(0) * self._bias(policy)
            planned = self.sample.of_arms(arms[: len(self.sample.rows)])[:, 1:].mean(0)
            policy = self._solve(pace / _ratio(spent, planned))
        return policy

    def single(self, pace: np.ndarray) -> Single:
        means = self.batch.expected.mean(0)
        arm = int((means[:, 0] * _affordable(means[:, 1:], pace)).argmax())
        costs = means[arm, 1:] * self._bias(Single(arm, 1.0))
        return Single(arm, float(_affordable(costs, pace)))

    def _bias(self, policy: Priced | Single) -> np.ndarray:
        """[resources], what a policy's plays cost over what the model says."""
        weights = (policy.arms(self.billed) == self.billed.played) / self.propensities
        rows = weights.sum() ** 2 / (weights @ weights or 1)
        own = _ratio(weights @ self.costs, weights @ self.predicted)
        return (rows * own + _FEW) / (rows + _FEW)

    def _solve(self, pace: np.ndarray) -> Priced:
        sample, rewards = self.sample, np.ascontiguousarray(self.sample.expected[..., 0])

        def fits(scores: np.ndarray) -> bool:
            return bool((sample.of_arms(best_arms(scores, self.no_op_score))[:, 1:].mean(0) <= pace).all())

        if fits(rewards):
            return Priced(np.zeros(len(pace)), self.no_op_score)
        unit = self._shares(pace) * (np.abs(rewards).max(1).mean() or 1.0) / pace
        bill, low, high = bills(sample, unit), _LOWEST, _HIGHEST
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if fits(rewards - np.exp(middle) * bill) else (middle, high)
        return Priced(unit * np.exp(high), self.no_op_score)

    def _shares(self, pace: np.ndarray) -> np.ndarray:
        """Each resource's part of the bill, from the dual of the linear program."""
        limited = np.isfinite(pace)
        shares = limited.astype(float)
        if limited.sum() > 1:
            outcomes = self.sample.expected[..., np.append(True, limited)]
            if self.no_op_score < 0:
                outcomes[..., 0] -= min(outcomes[..., 0].min(), 0)
            solution = knapsack.solve(torch.from_numpy(outcomes)[None], torch.from_numpy(pace[limited]))
            worth = solution.prices[0].numpy() * pace[limited]
            shares[limited] = worth / (worth.sum() or 1) + _LEAST_SHARE
        return shares / shares.sum()


def _affordable(costs: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """The share of the rounds in which plays with `costs` [..., resources] can be made."""
    return 1 / (costs / pace).max(-1, initial=1)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.ones_like(above), where=(above > 0) & (below > 0))
