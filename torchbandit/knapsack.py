"""The best randomised policy on a sample of rounds, found through its dual.

    maximise    mean over rounds of the reward of the arm played
    subject to  mean over rounds of its consumption <= pace,  at most one arm a round

The dual has one price per resource, however many rounds and arms there are. Column generation alternates
two steps: the greedy policy at some prices gives an upper bound, and the best mixture of the policies seen
so far gives a lower bound and new prices. The mixture is a linear program of d + 1 rows, solved here by a
simplex that is batched over runs, which no library's is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.numerics.grouped import in_cache


class Solution(NamedTuple):
    """The optimum per round lies in [value - gap, value]; both [runs]. `prices` [runs, resources] attain `value`."""

    value: Tensor
    gap: Tensor
    prices: Tensor


def solve(outcomes: Tensor, pace: Tensor, tolerance: float = 1e-4, iterations: int = 1000) -> Solution:
    """Solve every run's program to a relative gap of `tolerance`.

    Args:
        outcomes: [runs, rounds, arms, 1 + resources]; all zeros for an unavailable arm.
        pace: [resources] or [runs, resources].
    """
    planes = outcomes.permute(0, 3, 1, 2).flatten(2).contiguous()

    def greedy(weights: Tensor) -> Tensor:
        return in_cache(partial(_greedy_outcomes, outcomes.shape[1]), planes, weights)[0]

    return generate(greedy, planes[:, 0].amax(-1, keepdim=True), pace, tolerance, iterations)[0]


def generate(
    greedy: Callable[[Tensor], Tensor], largest: Tensor, pace: Tensor, tolerance: float, iterations: int
) -> tuple[Solution, "Mixture"]:
    """Column generation. The mixture is of the policies that `greedy` was asked for, in that order.

    Args:
        greedy: from weights on the outcomes to the mean outcomes of playing by their sum, both [runs, 1 + resources].
        largest: [runs, 1], the largest reward.
    """
    # In these units every right-hand side is 1 and every gain is of order 1.
    reward_unit = largest.double().clamp(min=1e-300)
    units = torch.cat([reward_unit, pace.to(reward_unit).expand(len(largest), -1)], -1)
    runs, outputs = units.shape
    mixture = Mixture(runs, outputs, units.device)
    lower, upper = units.new_zeros(runs), units.new_full((runs,), torch.inf)
    best = prices = units.new_zeros(runs, outputs - 1)
    active = torch.ones_like(lower, dtype=torch.bool)

    for _ in range(iterations):
        weights = torch.cat([torch.ones_like(reward_unit), -prices * reward_unit / units[:, 1:]], -1)
        policy = greedy(weights) / units
        dual = policy[:, 0] + (prices * (1 - policy[:, 1:])).sum(-1)
        better = active & (dual < upper)
        upper, best = torch.where(better, dual, upper), torch.where(better[:, None], prices, best)
        # A finished run stands still, so that its answer does not depend on the runs beside it.
        lower, proposal = mixture.add(policy * active[:, None])
        active = upper - lower > tolerance * upper
        if not active.any():
            break
        prices = (best + proposal) / 2  # unsmoothed prices swing between extremes

    reward_unit = reward_unit.squeeze(-1)
    gap = (upper - lower).clamp(min=0) * reward_unit
    return Solution(upper * reward_unit, gap, best * units[:, :1] / units[:, 1:]), mixture


def _greedy_outcomes(rounds: int, planes: Tensor, weights: Tensor) -> tuple[Tensor]:
    """Mean outcomes [runs, outputs] of playing the best arm if it pays. `planes` [runs, outputs, rounds x arms]."""
    runs, outputs, cells = planes.shape
    score, arm = (weights.to(planes.dtype).unsqueeze(1) @ planes).view(runs, rounds, -1).max(-1)
    chosen = arm + torch.arange(0, cells, cells // rounds, device=arm.device)
    played = planes.gather(2, chosen.unsqueeze(1).expand(-1, outputs, -1))
    return ((played.double() * (score > 0).unsqueeze(1)).mean(-1),)


class Mixture:
    """max gains'w over w >= 0, with every resource's use and the sum of w at most 1. Slack columns come first."""

    def __init__(self, runs: int, rows: int, device: torch.device) -> None:
        self.columns = torch.eye(rows, dtype=torch.float64, device=device).expand(runs, -1, -1)
        self.gains = self.columns.new_zeros(runs, rows)
        self.basis = torch.arange(rows, device=device).repeat(runs, 1)

    def shares(self) -> Tensor:
        """w, [runs, policies]. What they leave of 1 goes to the no-op."""
        inverse = torch.linalg.inv_ex(self.columns.take_along_dim(self.basis.unsqueeze(-1), 1)).inverse
        return torch.zeros_like(self.gains).scatter(1, self.basis, inverse.sum(1))[:, self.basis.shape[1] :]

    def add(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        """Admit a policy's outcomes [runs, 1 + resources]; give the new optimum [runs] and its prices."""
        column = torch.cat([policy[:, 1:], torch.ones_like(policy[:, :1])], -1)
        self.columns = torch.cat([self.columns, column.unsqueeze(1)], 1)
        self.gains = torch.cat([self.gains, policy[:, :1]], 1)
        for _ in range(10 * self.gains.shape[1]):
            inverse = torch.linalg.inv_ex(self.columns.take_along_dim(self.basis.unsqueeze(-1), 1)).inverse
            duals = inverse @ self.gains.gather(1, self.basis).unsqueeze(-1)
            profit, entering = (self.gains - (self.columns @ duals).squeeze(-1)).max(-1, keepdim=True)
            improves = profit > 1e-12
            if not improves.any():
                break
            direction = (self.columns.take_along_dim(entering.unsqueeze(-1), 1) @ inverse).squeeze(1)
            steps = torch.where(direction > 1e-11, inverse.sum(1) / direction, torch.inf)
            self.basis = torch.where(
                improves, self.basis.scatter(1, steps.argmin(-1, keepdim=True), entering), self.basis
            )
        return duals.sum((1, 2)), duals[:, :-1, 0].clamp(min=0)
