"""The policies that spend a budget, found without the rows that they are to be judged on."""

import numpy as np
import torch
from torch import Tensor

from torchbandit import knapsack
from torchbandit.evaluation.estimates import Observations
from torchbandit.evaluation.policies import Batch, Priced, Single, dither
from torchbandit.pricers.bisection import bisect

_PRIOR_ERROR = 0.7  # by this share a policy's costs are thought to be off, before its bills are seen
_EXACT = 1e-9
_SOLVED_CELLS = 400_000  # rows times arms, on which prices are searched for
_SEARCH = 10.0, 18, 1.0, -1  # as `bisect` takes them: wider and finer than online, and every budget is to be met
_CORRECTIONS = 2
_LEAST_SHARE = 1e-4  # of the bill, so that a high enough level meets every budget


class Bills:
    """Sets predicted costs beside the logged ones.

    Args:
        batch: a random sample of the rows, with the predictions of models that are like the one to be corrected.

    Attributes:
        reliability: [resources], the share of a predicted difference between two rows that the bills bear out.
    """

    def __init__(self, batch: Batch, evidence: Observations) -> None:
        self.costs, self.propensities = evidence.outcomes[batch.rows, 1:], evidence.propensities[batch.rows]
        means = batch.expected[..., 1:].mean(0)
        usual = np.where(means > 0, means, np.inf)[batch.played]  # an arm's own, since prices differ by factors
        predicted = (batch.of_arms(batch.played)[:, 1:] - means[batch.played]) / usual
        logged = (self.costs - means[batch.played]) / usual
        self.reliability = (((predicted * logged).sum(0) + _EXACT) / (np.square(predicted).sum(0) + _EXACT)).clip(0, 1)
        self.batch = self.tempered(batch, means)

        self.predicted = self.batch.of_arms(batch.played)[:, 1:]
        errors, sizes = (np.square(each / usual).sum(0) for each in (self.costs - self.predicted, self.predicted))
        self.noise = errors / (sizes + _EXACT)  # the variance of a bill over its prediction

    def tempered(self, batch: Batch, means: np.ndarray) -> Batch:
        """With each cost drawn towards its arm's entry in `means` [arms, resources]."""
        expected = batch.expected.copy()
        expected[..., 1:] += (1 - self.reliability) * (means - expected[..., 1:])
        return batch._replace(expected=expected)

    def factor(self, arms: np.ndarray) -> np.ndarray:
        """[resources], what it costs to play `arms` [n] in the batch's rows, over what the model says."""
        weights = (arms == self.batch.played) / self.propensities
        planned, variance = weights @ self.predicted, self.noise * (weights**2 @ self.predicted**2)
        planned = np.where(known := planned > 0, planned, 1.0)
        variance /= planned**2
        belief = known * _PRIOR_ERROR**2 / (_PRIOR_ERROR**2 + variance)
        # Spending is in inverse proportion to this factor, so the factor's noise would raise it on average.
        return (1 + belief * (weights @ self.costs / planned - 1)) * (1 + belief * variance)


class Market:
    """Each `pace` is [resources], the budget of a round, and inf where there is none.

    Args:
        batch: a random sample of the rows.
        allowed: bool [arms], those that a policy may play.
    """

    def __init__(self, batch: Batch, bills: Bills, allowed: np.ndarray, no_op_score: float) -> None:
        self.batch, self.bills, self.allowed, self.no_op_score = batch, bills, allowed, no_op_score
        self.sample = batch.head(max(_SOLVED_CELLS // len(allowed), 1))

    def priced(self, pace: np.ndarray) -> Priced:
        policy = self._solve(pace)
        for _ in range(_CORRECTIONS):
            arms = policy.arms(self.batch)
            spent = self.batch.of_arms(arms)[:, 1:].mean(0) * self.bills.factor(policy.arms(self.bills.batch))
            planned = self.sample.of_arms(arms[: len(self.sample.rows)])[:, 1:].mean(0)
            policy = self._solve(pace * np.divide(planned, spent, out=np.ones_like(pace), where=planned * spent > 0))
        return policy

    def single(self, pace: np.ndarray) -> Single:
        """The rounds that it cannot pay for go to the best free arm, or to none, or if they must to the cheapest."""
        means = self.batch.expected.mean(0)
        rewards, loads = np.where(self.allowed, means[:, 0], -np.inf), means[:, 1:] / pace
        heaviest = np.where(self.allowed, loads.max(1, initial=0), np.inf)
        other = int(np.where(heaviest == heaviest.min(), rewards, -np.inf).argmax())
        if self.no_op_score == 0 and (heaviest[other] > 0 or rewards[other] < 0):
            other = -1
        base, base_load = (0.0, np.zeros(len(pace))) if other < 0 else (rewards[other], loads[other])

        def share(load: np.ndarray) -> np.ndarray:
            return 1 / ((load - base_load) / np.maximum(1 - base_load, 1e-12)).max(-1, initial=1)

        arm = int((merits := (rewards - base) * share(loads)).argmax())
        factor = self.bills.factor(np.full(len(self.bills.batch.rows), arm))
        return Single(arm, float(share(loads[arm] * factor)), other, merits)

    def _solve(self, pace: np.ndarray) -> Priced:
        """The default pricer's bisection, on the shares of the linear program."""
        prices, limited = np.zeros(len(pace)), np.isfinite(pace)
        if not limited.any():
            return Priced(prices, self.allowed, self.no_op_score, True)
        outcomes = torch.from_numpy(self.sample.expected[..., np.append(True, limited)]).mT.contiguous()[None]
        bonus, caps = torch.zeros_like(outcomes[:, :, 0]), torch.full_like(outcomes[:, :1, 1:], torch.inf)
        sample = (
            bonus,
            outcomes,
            caps,
            torch.tensor(self.allowed)[None, None],
            torch.from_numpy(dither(self.sample)[:, 0]),
        )
        shares, target = self._shares(outcomes, pace[limited]), torch.from_numpy(pace[limited])[None]
        # A budget that does not bind has no price, unless that breaks it. Nor may the price lie below the search.
        for least, unit in ((0, 1), (_LEAST_SHARE, 1), (_LEAST_SHARE, 1e-8)):
            parts = unit * (shares + least) / (shares + least).sum()
            found, used = bisect(*sample, parts, target, self.no_op_score, *_SEARCH)[:2]
            if (feasible := bool((used <= 1 + 1e-9).all())) or (least and found.any()):
                break
        prices[limited] = found[0]
        return Priced(prices, self.allowed, self.no_op_score, feasible)

    def _shares(self, outcomes: Tensor, pace: np.ndarray) -> Tensor:
        """Each resource's part of the bill [1, resources], from the dual of the linear program."""
        even = torch.ones(1, len(pace), dtype=torch.float64)
        if len(pace) == 1:
            return even
        outcomes = outcomes.mT[:, :, torch.tensor(self.allowed)]
        if self.no_op_score < 0:
            outcomes[..., 0] += (outcomes[..., 0].abs().amax(-1).mean() or 1.0) - outcomes[..., 0].min()
        bills = knapsack.solve(outcomes, torch.from_numpy(pace), 1e-6).prices * torch.from_numpy(pace)
        return bills / bills.sum() if bills.any() else even
