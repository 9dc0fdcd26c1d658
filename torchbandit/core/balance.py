"""A ledger at one moment, as the parts read it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.kernels.ledger import admit_loop, fits_loop
from torchbandit.numerics.sequences import Count


class Bounds(NamedTuple):
    """The most that each play can use.

    Attributes:
        reservations: what a play holds, [arms + 1, resources], or with [runs, rounds] before that if a call gave them.
            Row -1 is the no-op's zeros.
        caps: the most that an expected cost counts for, [runs or 1, rounds or 1, resources, arms].
        alike: whether every play holds the same.
    """

    reservations: Tensor
    caps: Tensor
    alike: bool

    @classmethod
    def of(cls, declared: Tensor, budget: Tensor) -> "Bounds":
        """From [..., arms, resources], raised just enough that rounding can neither overspend nor leak.

        A reservation covers its bound's float32 image, which is what a float32 cost at the bound is. And it is a
        multiple of the budget's last binary digit, so that adding and releasing it is exact.
        """
        raised = torch.maximum(declared, declared.float().double().nan_to_num(posinf=0.0))
        digit = budget.nextafter(2 * budget) - budget
        raised = (raised / digit).ceil() * digit
        reservations = torch.nn.functional.pad(raised, (0, 0, 0, 1))
        if declared.ndim > 2:  # a round's own bounds tell what no model can know
            return cls(reservations, raised.mT.contiguous(), alike=False)
        # An arm whose bound is 0 costs nothing: at a spent budget's price, a model's least error would shut it out.
        caps = raised.masked_fill(raised > 0, torch.inf).T[None, None].contiguous()
        return cls(reservations, caps, alike=bool((declared == declared[0]).all()))

    def caps_in(self, dtype: torch.dtype) -> Tensor:
        return self.caps if self.caps.dtype == dtype else self.caps.to(dtype)

    def held_by(self, arms: Tensor) -> Tensor:
        """[runs, rounds] -> [runs, rounds, resources]."""
        return _held_by(self.reservations, arms)


class Balance(NamedTuple):
    """What is spent, what is reserved, and how many rounds have gone. Parts get it as `ledger`, and only read it.

    Attributes:
        budget: [resources].
        spent: [runs, resources], the costs reported in this period.
        reserved: [runs, resources], the bounds of the costs still to be reported.
        round: how many rounds have been decided.
        unsettled: how many of them still wait for a cost.
        horizon: the count of rounds at which this period ends.
        fits: bool [1, 1, arms], which arms a single round can afford, from books that are more exact than floats.
    """

    budget: Tensor
    spent: Tensor
    reserved: Tensor
    per_play: Bounds
    round: Count
    unsettled: int
    horizon: int
    fits: Tensor | None = None

    @property
    def settled(self) -> Count:
        """How many rounds have had all their costs charged."""
        return self.round - self.unsettled

    @property
    def rounds_left(self) -> Count:
        """How many rounds of the period are still to be settled; 1 from the horizon on."""
        left = self.horizon + self.unsettled - self.round
        return left.clamp(min=1) if isinstance(left, Tensor) else max(left, 1)

    @property
    def bounds(self) -> Tensor:
        """What a play reserves, [resources, arms]."""
        return self.per_play.reservations[..., :-1, :].mT

    def pace(self) -> Tensor:
        """What is left of the budget for each round still to be settled, [runs, resources]."""
        return (self.budget - self.spent).clamp_(min=0) / self.rounds_left

    def affordable(self, earlier: Tensor | None = None) -> Tensor:
        """Which arms fit, bool [runs, rounds or 1, arms]: alone, or after a block's `earlier` arms [runs, rounds]."""
        if self.fits is not None:
            return self.fits
        reserved = self.reserved.unsqueeze(1)
        if earlier is not None and earlier.shape[1] > 1:
            held = self.per_play.held_by(earlier)
            reserved = reserved + (held.cumsum(1) - held)
        return _fits(self.spent, self.reserved, reserved, self.budget, self.per_play.reservations)

    def under(self, declared: Tensor | None) -> "Balance":
        """The same for a call with bounds of its own, [runs, rounds, arms, resources]."""
        return self if declared is None else self._replace(per_play=Bounds.of(declared, self.budget))

    def released(self) -> "Balance":
        """The same once every reservation is released."""
        return self._replace(reserved=torch.zeros_like(self.reserved))

    def narrow(self, available: Tensor | None) -> Tensor | None:
        """The `available` arms that fit. Where all have one bound, `admit` alone has the same effect."""
        if self.per_play.alike and self.fits is None:
            return available
        return self.affordable() if available is None else self.affordable() & available

    def admit(self, arms: Tensor) -> tuple[Tensor, Tensor]:
        """The plays [runs, rounds] that fit in order, and what they hold together [runs, resources].

        From the first that does not fit, all are no-ops.
        """
        if self.fits is not None:
            arms = arms if self.fits.tolist()[0][0][int(arms)] else torch.full_like(arms, -1)
            return arms, self.per_play.held_by(arms)[:, 0]
        return _admit(arms, self.spent, self.reserved, self.budget, self.per_play.reservations)


# An amount fits if `spent <= budget - reserved - amount`. In that order every step is exact. What is overdrawn
# counts as just spent, so that a play which needs none of that resource still fits.


@fits_loop
def _fits(spent: Tensor, reserved: Tensor, beside: Tensor, budget: Tensor, reservations: Tensor) -> Tensor:
    spent = spent.minimum(budget - reserved)[:, None, None]
    return (spent <= (budget - beside).unsqueeze(2) - reservations[..., :-1, :]).all(-1)


@admit_loop
def _admit(
    arms: Tensor, spent: Tensor, reserved: Tensor, budget: Tensor, reservations: Tensor
) -> tuple[Tensor, Tensor]:
    needs, free = _held_by(reservations, arms), (budget - reserved).unsqueeze(1)
    refused = (spent.unsqueeze(1).minimum(free) > free - needs.cumsum(1)).any(-1, keepdim=True)
    return arms.masked_fill(refused.squeeze(-1), -1), needs.masked_fill_(refused, 0).sum(1)


def _held_by(reservations: Tensor, arms: Tensor) -> Tensor:
    if reservations.ndim == 2:
        return reservations[arms]
    return reservations.take_along_dim(arms.remainder(reservations.shape[2])[..., None, None], 2).squeeze(2)
