"""One arm for each row of a list, for the most expected reward within a budget: a multiple-choice knapsack.

Its linear relaxation is a mixture of a few greedy policies that spends the budget exactly. They differ only in rows
at the margin, which are shared out among them. Single moves then mend what that rounding leaves over or under.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbandit import knapsack
from torchbandit.kernels.prices import GOLDEN

_CELLS_AT_ONCE = 200_000
_MOVABLE_CELLS = 200_000
_ROUNDING = 1e-12  # in floats, thirty times 0.1 is above 3


class Options(NamedTuple):
    """What each row could get. The last option is the no-op, which costs nothing.

    Attributes:
        rewards: float32 [rows, options], less the row's best.
        costs: for each resource that has a budget, [rows, options], or [1, options] if the arm fixes it.
    """

    rewards: np.ndarray
    costs: list[np.ndarray]

    def scores(self, prices: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """Reward less priced cost, [n, options]."""
        scores = self.rewards[rows].copy()
        for price, costs in zip(prices.tolist(), self.costs, strict=True):
            scores -= price * (costs[rows] if len(costs) > 1 else costs).astype(np.float32, copy=False)
        return scores

    def pieces(self) -> list[slice]:
        size = _CELLS_AT_ONCE // self.rewards.shape[1] + 1
        return [slice(start, start + size) for start in range(0, len(self.rewards), size)]

    def greedy(self, prices: np.ndarray) -> np.ndarray:
        return np.concatenate([self.scores(prices, rows).argmax(1) for rows in self.pieces()])

    def totals(self, chosen: np.ndarray) -> np.ndarray:
        """Of the options `chosen` [rows]: the reward, then each cost."""
        return np.array([of_chosen(values, chosen).sum() for values in (self.rewards, *self.costs)])


def of_chosen(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[rows or 1, options], [rows] -> float64 [rows]."""
    return np.take_along_axis(values, chosen[:, None], 1)[:, 0].astype(float)


def assign(options: Options, budget: np.ndarray) -> np.ndarray:
    """Each row's option, [rows]. `budget` is [resources]."""
    count, tried = len(options.rewards), []
    idle = options.totals(np.full(count, -1))

    def greedy(weights: Tensor) -> Tensor:
        tried.append(-weights[0, 1:].numpy())
        return torch.from_numpy((options.totals(options.greedy(tried[-1])) - idle) / count)[None]

    if (options.totals(chosen := options.greedy(np.zeros(len(budget))))[1:] <= budget).all():
        return chosen
    largest = torch.tensor([[-options.rewards[:, -1].min()]])
    solution, mixture = knapsack.generate(greedy, largest, torch.from_numpy(budget / count), 1e-9, 300)
    shares = mixture.shares()[0].numpy()
    policies = [options.greedy(prices) for prices, share in zip(tried, shares, strict=True) if share > 0]
    chosen = _shared_out(np.array([*policies, np.full(count, options.rewards.shape[1] - 1)]), shares[shares > 0])
    return _mended(options, chosen, budget, solution.prices[0].numpy())


def _shared_out(policies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each of `policies` [n + 1, rows] gets its part of `shares` [n] of every kind of row, and the last the rest."""
    order, turns = np.lexsort(policies), np.empty(policies.shape[1], int)
    turns[order] = shares.cumsum().searchsorted((np.arange(len(order)) * GOLDEN + 0.5) % 1)
    return policies[turns, np.arange(len(order))]


def _mended(options: Options, chosen: np.ndarray, budget: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Take back the plays that are worth least until the budget holds, then add those that are worth most and fit."""
    left = budget * (1 + _ROUNDING) - options.totals(chosen)[1:]
    while True:
        rows = _at_the_margin(options, chosen, prices)
        rewards, costs = options.rewards[rows].astype(float), np.stack([c[rows % len(c)] for c in options.costs], -1)
        while True:
            own = np.arange(len(rows)), chosen[rows]
            gains, extra = rewards - rewards[own][:, None], costs.astype(float) - costs[own][:, None]
            if (left < 0).any():
                relief = ((extra - left).clip(min=0) / -budget).sum(-1) - (left.clip(max=0) / budget).sum()
                merits = np.where(relief > _ROUNDING / 2, gains / relief.clip(min=_ROUNDING), -np.inf)
            else:
                fitting = (extra <= left).all(-1) & (gains > 0)
                merits = np.where(fitting, gains / (extra @ prices).clip(min=1e-30), -np.inf)
            if merits.max() == -np.inf:
                break
            row, option = np.unravel_index(merits.argmax(), merits.shape)
            chosen[rows[row]], left = option, left - extra[row, option]
        if (left >= -_ROUNDING * budget).all():
            return chosen


def _at_the_margin(options: Options, chosen: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """For each option, some of its rows: those in which another is nearly as good."""
    leads = np.empty(len(chosen))
    for rows in options.pieces():
        scores, own = options.scores(prices, rows), (np.arange(len(chosen[rows])), chosen[rows])
        leads[rows], scores[own] = scores[own], -np.inf
        leads[rows] -= scores.max(1)
    order = np.lexsort((leads, chosen))
    places = np.arange(len(order)) - chosen[order].searchsorted(chosen[order])
    return order[places <= _MOVABLE_CELLS // (options.rewards.shape[1] * len(np.unique(chosen)))]
