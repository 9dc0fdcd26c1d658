"""The ledger's arithmetic. `free`, `spent` and `holds` are those of a `Room`."""

from torch import Tensor

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.rows import index


@kernel(
    spent="float64[runs, resources]",
    reserved="float64[runs, resources]",
    budget="float64[resources]",
    free="new float64[runs, 1, resources]",
    counted="new float64[runs, 1, resources]",
    holding=bool,
)
def _room_loop(
    first: int, last: int, spent: Array, reserved: Array, budget: Array, free: Array, counted: Array, holding: bool
) -> None:
    for run in range(first, last):
        for resource in range(len(budget)):
            free[run, 0, resource] = budget[resource] - (reserved[run, resource] if holding else 0)
            counted[run, 0, resource] = min(spent[run, resource], free[run, 0, resource])


@_room_loop
def room(spent: Tensor, reserved: Tensor, budget: Tensor, holding: bool) -> tuple[Tensor, Tensor]:
    """The `free` and `spent` of a `Room`, from the ledger's own totals. What is reserved counts only if `holding`."""
    free = (budget - reserved if holding else budget.expand_as(spent)).unsqueeze(1)
    return free, spent.unsqueeze(1).minimum(free)


def held_by(holds: Tensor, arms: Tensor) -> Tensor:
    if holds.ndim == 2:
        return holds[arms]
    return holds.take_along_dim(arms.remainder(holds.shape[2])[..., None, None], 2).squeeze(2)


@kernel(
    spent="float64[runs, 1, resources]",
    free="float64[runs, 1, resources]",
    holds="float64[arms+1, resources]",
    fitting="new bool[runs, 1, arms]",
)
def _fits_loop(first: int, last: int, spent: Array, free: Array, holds: Array, fitting: Array) -> None:
    for run in range(first, last):
        for arm in range(fitting.shape[2]):
            fitting[run, 0, arm] = True
            for resource in range(holds.shape[1]):
                fitting[run, 0, arm] &= spent[run, 0, resource] <= free[run, 0, resource] - holds[arm, resource]


@_fits_loop
def fits(spent: Tensor, free: Tensor, holds: Tensor) -> Tensor:
    return (spent.unsqueeze(2) <= free.unsqueeze(2) - holds[..., :-1, :]).all(-1)


@kernel(
    arms="int64[runs, rounds]",
    free="float64[runs, 1, resources]",
    spent="float64[runs, 1, resources]",
    holds="float64[arms+1, resources]",
    reserved="changed float64[runs, resources]",
    admitted="new int64[runs, rounds]",
    held="new float64[runs, resources]",
)
def _admit_loop(
    first: int,
    last: int,
    arms: Array,
    free: Array,
    spent: Array,
    holds: Array,
    reserved: Array,
    admitted: Array,
    held: Array,
) -> None:
    resources = range(holds.shape[1])
    for run in range(first, last):
        fits = True
        for resource in resources:
            held[run, resource] = 0
        for round in range(arms.shape[1]):
            needs = holds[index(arms[run, round], len(holds)) if arms[run, round] >= 0 else -1]
            for resource in resources:
                fits &= spent[run, 0, resource] <= free[run, 0, resource] - (held[run, resource] + needs[resource])
            admitted[run, round] = arms[run, round] if fits else -1
            for resource in resources:
                held[run, resource] += needs[resource] if fits else 0
        for resource in resources:
            reserved[run, resource] += held[run, resource]


@_admit_loop
def admit(arms: Tensor, free: Tensor, spent: Tensor, holds: Tensor, reserved: Tensor) -> tuple[Tensor, Tensor]:
    """`Ledger.reserve`, which adds to `reserved`."""
    needs = held_by(holds, arms)
    refused = (spent > free - needs.cumsum(1)).any(-1, keepdim=True)
    held = needs.masked_fill_(refused, 0).sum(1)
    reserved.add_(held)
    return arms.masked_fill(refused.squeeze(-1), -1), held


@kernel(
    spent="changed float64[runs, resources]",
    reserved="changed float64[runs, resources]",
    held="float64[runs, resources]",
    consumption="strided float64[runs, rounds, resources]",
    is_last=bool,
)
def _charge_loop(
    first: int, last: int, spent: Array, reserved: Array, held: Array, consumption: Array, is_last: bool
) -> None:
    for run in range(first, last):
        for resource in range(spent.shape[1]):
            bill = 0.0
            for round in range(consumption.shape[1]):
                bill += consumption[run, round, resource]
            spent[run, resource] += bill
            reserved[run, resource] = 0 if is_last else reserved[run, resource] - held[run, resource]


@_charge_loop
def charge(spent: Tensor, reserved: Tensor, held: Tensor, consumption: Tensor, is_last: bool) -> None:
    """`Ledger.charge`. With `is_last`, nothing else is reserved."""
    spent.add_(consumption.sum(1))
    if is_last:
        reserved.zero_()  # holds taken under different budgets do not cancel to the last digit
    else:
        reserved.sub_(held)
