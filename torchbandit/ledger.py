"""The hard budget."""

import torch
from torch import Tensor

from torchbandit.core.balance import Balance, Bounds
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.errors import InputError
from torchbandit.kernels.ledger import spend_loop


class Ledger(Stateful):
    """The books of a batch of runs. It is no part, and cannot be swapped.

    A play is admitted only if its worst case fits beside what is spent and reserved. So `spent` stays within
    `budget` as long as no play uses more than its declared bound. One that does is recorded as it was.
    Its tensors are replaced and never written to, so a `Balance` stays true of its moment.

    Attributes:
        budget, spent, reserved, unsettled: as in `Balance`.
        settled: how many rounds have had all their costs charged.
        period_start: how many rounds came before this period.
    """

    budget: Tensor
    spent: Tensor
    reserved: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.settled = self.unsettled = self.period_start = 0
        for name in ("spent", "reserved"):
            self.register_buffer(name, torch.zeros(runs, problem.resources, dtype=torch.float64))
        self.register_buffer("budget", None)
        self.revise(problem)

    @property
    def round(self) -> int:
        """How many rounds have been decided."""
        return self.settled + self.unsettled

    @property
    def rounds_left(self) -> int:
        """As in `Balance`."""
        return max(self.horizon - self.settled, 1)

    def balance(self) -> Balance:
        """The books as they stand."""
        per_play = Bounds(self.reservations, self.caps, self.alike)
        return Balance(self.budget, self.spent, self.reserved, per_play, self.round, self.unsettled, self.horizon)

    def reserve(self, held: Tensor, rounds: int) -> None:
        """Enter some `rounds` that `Balance.admit` has passed, and what they hold [runs, resources]."""
        self.reserved, self.unsettled = self.reserved + held if self.unsettled else held, self.unsettled + rounds

    def spend(self, consumption: Tensor) -> None:
        """Add the costs [runs, rounds, resources]."""
        self.spent = _spend(self.spent, consumption)

    def charge(self, held: Tensor, consumption: Tensor, is_last: bool) -> None:
        """Release `held` [runs, resources] for `consumption`, which may be the last that those rounds wait for."""
        rounds = consumption.shape[1] * is_last
        self.settled, self.unsettled = self.settled + rounds, self.unsettled - rounds
        self.spend(consumption)
        # Reservations that were taken under different budgets do not cancel to the last digit.
        self.reserved = self.reserved - held if self.unsettled else torch.zeros_like(held)

    def skip(self, rounds: int) -> None:
        """Count rounds that hold nothing and wait for nothing."""
        self.settled += rounds

    def check_cover(self, budget: Tensor, new_period: bool) -> None:
        """Refuse a new `budget` [resources] that is less than what is already spent or reserved."""
        spent = self.spent * (not new_period)
        committed = (spent + self.reserved).amax(0).cpu()
        # A play above its bound may have overdrawn the budget already; that blocks no other change.
        kept = (budget >= self.budget.cpu()) & (spent.amax(0).cpu() > 0)
        if ((budget < committed) & ~kept).any():
            raise InputError(
                f"budget {budget.tolist()} is less than the {committed.tolist()} already spent or reserved"
            )

    def revise(self, problem: Problem) -> None:
        """Take a problem's budget, bounds and horizon."""
        self.horizon = problem.horizon
        self.budget = problem.budget.to(self.spent.device, copy=True)
        per_play = Bounds.of(problem.max_consumption, problem.budget)
        self.reservations, self.alike = per_play.reservations.to(self.spent.device), per_play.alike
        self.caps = per_play.caps.to(self.spent.device, torch.float32)  # each is 0 or inf, and most scores are float32

    def start_period(self) -> None:
        """Spending starts again from 0."""
        self.spent, self.period_start = torch.zeros_like(self.spent), self.round


@spend_loop
def _spend(spent: Tensor, consumption: Tensor) -> Tensor:
    return spent + consumption.sum(1)
