"""The hard budget."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core import bookkeeping
from torchbandit.core.stateful import Stateful
from torchbandit.errors import InputError
from torchbandit.problem import Problem


class Room(NamedTuple):
    """What the budget could still take at one moment, and what each play of a block would hold of it.

    An amount fits if `spent <= free - amount`. In that order every step is exact.
    """

    free: Tensor  # [runs, 1, resources]: the budget less what is reserved
    spent: Tensor  # [runs, 1, resources], at most `free`: a play that needs none of an overdrawn resource still fits
    holds: Tensor  # [arms + 1, resources], or with [runs, rounds] before that; row -1 is the no-op's zeros

    def held_by(self, arms: Tensor) -> Tensor:
        """[runs, rounds] -> [runs, rounds, resources]."""
        return bookkeeping.held_by(self.holds, arms)

    def held_before(self, arms: Tensor) -> Tensor | None:
        """What the earlier rounds of a block hold, [runs, rounds, resources], or None if it has one round."""
        if arms.shape[1] == 1:
            return None
        holds = self.held_by(arms)
        return holds.cumsum(1) - holds

    def fits(self, beside: Tensor | None = None) -> Tensor:
        """Which arms fit, bool [runs, rounds or 1, arms], perhaps `beside` amounts [runs, rounds, resources]."""
        return bookkeeping.fits(self.spent, self.free if beside is None else self.free - beside, self.holds)


class Ledger(Stateful):
    """The only set of books: what is spent, what is held, and how many of the period's rounds have gone.

    It admits a play only if its worst case fits beside what is spent and what other plays hold. It is not
    swappable: whatever the parts propose, `spent` stays within `budget` as long as no play uses more than its
    declared bound. One that does is recorded as it was.

    Attributes:
        budget: [resources].
        spent: [runs, resources], the costs reported in this period.
        reserved: [runs, resources], the bounds of the costs still to be reported.
        settled: how many rounds have had all their costs charged.
        unsettled: how many rounds have been decided and still wait for a cost.
        period_start: how many rounds came before this period.
    """

    budget: Tensor
    holds: Tensor  # as in `Room`
    spent: Tensor
    reserved: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.settled = self.unsettled = self.period_start = 0
        for name in ("spent", "reserved"):
            self.register_buffer(name, torch.zeros(runs, problem.resources, dtype=torch.float64))
        for name in ("budget", "holds"):
            self.register_buffer(name, None)
        self.revise(problem)

    @property
    def round(self) -> int:
        """How many rounds have been decided."""
        return self.settled + self.unsettled

    @property
    def rounds_left(self) -> int:
        """How many rounds of the period are still to be settled; 1 from the horizon on."""
        return self.rounds_after(self.settled)

    @property
    def bounds(self) -> Tensor:
        """What a play holds unless `act` is given other bounds, [resources, arms]."""
        return self.holds[:-1].T

    def rounds_after(self, rounds: int) -> int:
        return max(self.horizon - rounds, 1)

    def pace(self) -> Tensor:
        """What is left of the budget for each round still to be settled, [runs, resources]."""
        return (self.budget - self.spent).clamp_(min=0) / self.rounds_left

    def room(self, bounds: Tensor | None = None, *, once_released: bool = False) -> Room:
        """The books now, or once every reservation is released.

        They are for plays under `bounds` [runs, rounds, arms, resources], or else under the problem's.
        """
        budget, holds = self.budget, self.holds if bounds is None else _holds(bounds, self.budget)
        return Room(
            *bookkeeping.room(self.spent, self.reserved, budget, bool(self.unsettled) and not once_released), holds
        )

    def affordable(self) -> Tensor:
        """Which arms fit on their own, bool [runs, 1, arms]."""
        return self.room().fits()

    def narrow(self, available: Tensor | None, room: Room) -> Tensor | None:
        """The available arms that fit. Where all have one bound, `reserve` alone has the same effect."""
        if self.alike and room.holds.ndim == 2:
            return available
        return room.fits() if available is None else room.fits() & available

    def reserve(self, arms: Tensor, room: Room | None = None) -> tuple[Tensor, Tensor]:
        """Admit a block of plays [runs, rounds] in order. From the first that does not fit, all are no-ops.

        Returns the admitted arms [runs, rounds] and what they hold together [runs, resources].
        """
        free, spent, holds = room or self.room()
        admitted = bookkeeping.admit(arms, free, spent, holds, self.reserved)
        self.unsettled += arms.shape[1]
        return admitted

    def charge(self, held: Tensor, consumption: Tensor) -> None:
        """Release `held` [runs, resources] and charge `consumption` [runs, rounds, resources]."""
        bookkeeping.charge(self.spent, self.reserved, held, consumption, not self.unsettled)

    def settle(self, held: Tensor, consumption: Tensor) -> None:
        """`charge` the last costs of some rounds."""
        rounds = consumption.shape[1]
        self.settled, self.unsettled = self.settled + rounds, self.unsettled - rounds
        self.charge(held, consumption)

    def skip(self, rounds: int) -> None:
        """Let rounds pass in which nothing is decided."""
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

    def revise(self, problem: Problem, new_period: bool = False) -> None:
        """Take a problem's budget, bounds and horizon. In a new period, spending starts again from 0."""
        self.horizon = problem.horizon
        self.alike = bool((problem.max_consumption == problem.max_consumption[0]).all())
        self.budget = problem.budget.to(self.spent.device, copy=True)
        self.holds = _holds(problem.max_consumption, problem.budget).to(self.spent.device)
        if new_period:
            self.spent, self.period_start = torch.zeros_like(self.spent), self.round


def _holds(bounds: Tensor, budget: Tensor) -> Tensor:
    """Bounds [..., arms, resources] as `Room.holds`, raised just enough that rounding cannot overspend or leak.

    They cover their own float32 image, which is what a float32 consumption at the bound is. And they are
    multiples of the budget's last binary digit, so that adding and releasing them is exact.
    """
    bounds = torch.maximum(bounds, bounds.float().double().nan_to_num(posinf=0.0))
    digit = budget.nextafter(2 * budget) - budget
    return torch.nn.functional.pad((bounds / digit).ceil() * digit, (0, 0, 0, 1))
