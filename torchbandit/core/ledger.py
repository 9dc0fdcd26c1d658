"""The hard budget."""

import math

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.problem import Problem


class Ledger(Stateful):
    """Admits a play only if its worst case fits beside what is spent and what other plays hold.

    It is not swappable: whatever the parts propose, `spent` stays within `budget` as long as no play
    uses more than its declared bound. One that does is recorded as it was.

    Attributes:
        budget: [resources].
        spent, reserved: [runs, resources].
        settled, unsettled: how many rounds have had their feedback, and how many wait for it.
    """

    budget: Tensor
    bounds: Tensor  # [resources, arms]
    holds: Tensor  # the same by arm, and in row -1 the no-op's zeros
    spent: Tensor
    reserved: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.settled = self.unsettled = 0
        for name in ("spent", "reserved"):
            self.register_buffer(name, torch.zeros(runs, problem.resources, dtype=torch.float64))
        for name in ("budget", "bounds", "holds"):
            self.register_buffer(name, None)
        self.revise(problem)

    def revise(self, problem: Problem) -> None:
        """Take a problem's budget, bounds and horizon."""
        self.horizon = problem.horizon
        self.alike = bool((problem.max_consumption == problem.max_consumption[0]).all())
        self.budget = problem.budget.to(self.spent.device, copy=True)
        bounds = _round_up(problem.max_consumption, problem.budget).to(self.spent.device)
        self.bounds, self.holds = bounds.T.contiguous(), torch.nn.functional.pad(bounds, (0, 0, 0, 1))

    def affordable(self) -> Tensor:
        """Which arms fit on their own, bool [runs, 1, arms]."""
        free = (self.budget - self.reserved).unsqueeze(2)
        return (free - self.bounds).sub_(self.spent.unsqueeze(2)).amin(1, keepdim=True) >= 0

    def narrow(self, available: Tensor | None) -> Tensor | None:
        """The available arms that are affordable. Where all have one bound, `reserve` alone has the same effect."""
        if self.alike:
            return available
        return self.affordable() if available is None else self.affordable() & available

    def reserve(self, arms: Tensor) -> tuple[Tensor, Tensor]:
        """Admit a block of plays [runs, rounds] in order. From the first that does not fit, all are no-ops.

        Returns the admitted arms [runs, rounds] and what they hold together [runs, resources].
        """
        reserved, bounds = self.reserved, self.holds[arms]
        free = (self.budget - reserved).unsqueeze(1)
        refused = (self.spent.unsqueeze(1) > free - bounds.cumsum(1)).any(-1, keepdim=True)
        held = bounds.masked_fill_(refused, 0).sum(1)
        reserved += held
        self.unsettled += arms.shape[1]
        return arms.masked_fill(refused.squeeze(-1), -1), held

    def settle(self, held: Tensor, consumption: Tensor) -> None:
        """Release `held` [runs, resources] and charge `consumption` [runs, rounds, resources]."""
        rounds = consumption.shape[1]
        self.settled, self.unsettled = self.settled + rounds, self.unsettled - rounds
        self.spent.add_(consumption.sum(1))
        if self.unsettled:
            self.reserved.sub_(held)
        else:
            self.reserved.zero_()  # holds taken under different budgets do not cancel to the last digit

    @property
    def rounds_left(self) -> int:
        """Still to be settled; 1 from the horizon on."""
        return max(self.horizon - self.settled, 1)

    def pace(self) -> Tensor:
        """What is left for each round still to be settled, [runs, resources]."""
        return (self.budget - self.spent).clamp_(min=0) / self.rounds_left


def _round_up(bounds: Tensor, budget: Tensor) -> Tensor:
    """Bounds raised just enough that rounding can neither overspend nor leak a reservation.

    They cover their own float32 image, which is what a float32 consumption at the bound is. And they are
    multiples of the budget's last binary digit, so that adding and releasing them is exact.
    """
    bounds = torch.maximum(bounds, bounds.float().double().nan_to_num(posinf=0.0))
    digit = torch.tensor([math.ulp(amount) for amount in budget.tolist()], dtype=torch.float64)
    return (bounds / digit).ceil() * digit
