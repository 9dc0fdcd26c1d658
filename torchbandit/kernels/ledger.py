"""Loops for the ledger."""

from typing import Annotated

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.rows import index


@kernel()
def fits_loop(
    first: int,
    last: int,
    spent: Annotated[Array, "float64[runs, resources]"],
    reserved: Annotated[Array, "float64[runs, resources]"],
    beside: Annotated[Array, "float64[runs, rounds, resources]"],
    budget: Annotated[Array, "float64[resources]"],
    reservations: Annotated[Array, "float64[arms+1, resources]"],
    fitting: Annotated[Array, "new bool[runs, rounds, arms]"],
) -> None:
    for run in range(first, last):
        for round in range(fitting.shape[1]):
            for arm in range(fitting.shape[2]):
                fits = True
                for i in range(len(budget)):
                    used = min(spent[run, i], budget[i] - reserved[run, i])
                    fits &= used <= budget[i] - beside[run, round, i] - reservations[arm, i]
                fitting[run, round, arm] = fits


@kernel()
def admit_loop(
    first: int,
    last: int,
    arms: Annotated[Array, "int64[runs, rounds]"],
    spent: Annotated[Array, "float64[runs, resources]"],
    reserved: Annotated[Array, "float64[runs, resources]"],
    budget: Annotated[Array, "float64[resources]"],
    reservations: Annotated[Array, "float64[arms+1, resources]"],
    admitted: Annotated[Array, "new int64[runs, rounds]"],
    held: Annotated[Array, "new float64[runs, resources]"],
) -> None:
    for run in range(first, last):
        fits = True
        for i in range(len(budget)):
            held[run, i] = 0
        for round in range(arms.shape[1]):
            needs = reservations[index(arms[run, round], len(reservations)) if arms[run, round] >= 0 else -1]
            for i in range(len(budget)):
                free = budget[i] - reserved[run, i]
                fits &= min(spent[run, i], free) <= free - (held[run, i] + needs[i])
            admitted[run, round] = arms[run, round] if fits else -1
            for i in range(len(budget)):
                held[run, i] += needs[i] if fits else 0


@kernel()
def spend_loop(
    first: int,
    last: int,
    spent: Annotated[Array, "float64[runs, resources]"],
    consumption: Annotated[Array, "strided float64[runs, rounds, resources]"],
    total: Annotated[Array, "new float64[runs, resources]"],
) -> None:
    for run in range(first, last):
        for i in range(spent.shape[1]):
            bill = 0.0
            for round in range(consumption.shape[1]):
                bill += consumption[run, round, i]
            total[run, i] = spent[run, i] + bill
