"""The policies that spend a budget, found without the rows that they are to be judged on."""

from collections.abc import Callable

import numpy as np
import torch

from torchbandit import knapsack
from torchbandit.offline.evaluation.bills import Bills
from torchbandit.offline.evaluation.policies import Batch, Priced, Single, best_arms, dither

_SOLVED_CELLS = 400_000  # rows times arms, on which prices are searched for
_LOWEST, _HIGHEST = -14.0, 10.0  # logarithms of a level; at 0, spending at the pace costs all that a round can earn
_HALVINGS, _CORRECTIONS = 18, 2
_LEAST_SHARE = 1e-4  # of the bill, so that a high enough level meets every budget


class Market:
    """Each `pace` is [resources], the budget of a round, and inf where there is none.

    Args:
        batch: a random sample of the rows.
        allowed: bool [arms], those that a policy may play.
    """

    def __init__(self, batch: Batch, bills: Bills, allowed: np.ndarray, no_op_score: float) -> None:
        self.batch, self.bills, self.allowed, self.no_op_score = batch, bills, allowed, no_op_score
        self.sample = sample = batch.head(max(_SOLVED_CELLS // len(allowed), 1))
        self.rewards = np.where(allowed, sample.expected[..., 0], -np.inf)
        self.costs = np.ascontiguousarray(np.moveaxis(sample.expected[..., 1:], 2, 0) * dither(sample))
        self.worth = np.abs(sample.expected[..., 0]).max(1).mean() or 1.0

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

        arm = int(((rewards - base) * share(loads)).argmax())
        factor = self.bills.factor(np.full(len(self.bills.batch.rows), arm))
        return Single(arm, float(share(loads[arm] * factor)), other)

    def _solve(self, pace: np.ndarray) -> Priced:
        """One level for the shares of the linear program, and then each price on its own."""
        prices, limited = np.zeros(len(pace)), np.flatnonzero(np.isfinite(pace))
        if not self._fits(prices, pace).all():
            units = self.worth / pace
            prices = self._least(lambda prices: self._fits(prices, pace).all(), prices, units * self._shares(pace))
        if len(limited) > 1 and prices.any():
            for resource in (*limited, *limited):
                step = np.where(np.arange(len(pace)) == resource, units, 0)
                prices = self._least(lambda p, r=resource: self._fits(p, pace)[r], prices * (step == 0), step)
            prices = self._least(lambda p: self._fits(p, pace).all(), prices, prices + _LEAST_SHARE * units)
        return Priced(prices, self.allowed, self.no_op_score, bool(self._fits(prices, pace).all()))

    def _fits(self, prices: np.ndarray, pace: np.ndarray) -> np.ndarray:
        arms = best_arms(self.rewards - np.tensordot(prices, self.costs, 1), self.no_op_score)
        return self.sample.of_arms(arms)[:, 1:].mean(0) <= pace

    @staticmethod
    def _least(suffice: Callable[..., bool | np.bool_], start: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The lowest prices that `suffice`, among `start` plus any multiple of `step`."""
        if suffice(start):
            return start
        low, high = _LOWEST, _HIGHEST
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if suffice(start + np.exp(middle) * step) else (middle, high)
        return start + np.exp(high) * step

    def _shares(self, pace: np.ndarray) -> np.ndarray:
        """Each resource's part of the bill, from the dual of the linear program."""
        limited = np.isfinite(pace)
        shares = limited.astype(float)
        if limited.sum() > 1:
            outcomes = self.sample.expected[:, self.allowed][..., np.append(True, limited)]
            if self.no_op_score < 0:
                outcomes[..., 0] += self.worth - outcomes[..., 0].min()
            solution = knapsack.solve(torch.from_numpy(outcomes)[None], torch.from_numpy(pace[limited]), 1e-6)
            worth = solution.prices[0].numpy() * pace[limited]
            shares[limited] = worth / (worth.sum() or 1) + _LEAST_SHARE
        return shares / shares.sum()
