"""Loops for the ledger."""

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.rows import index

_TOTALS = {"spent": "float64[runs, resources]", "reserved": "float64[runs, resources]"}
_TERMS = {"budget": "float64[resources]", "reservations": "float64[arms+1, resources]"}


@kernel(**_TOTALS, beside="float64[runs, rounds, resources]", **_TERMS, fitting="new bool[runs, rounds, arms]")
def fits_loop(
    first: int,
    last: int,
    spent: Array,
    reserved: Array,
    beside: Array,
    budget: Array,
    reservations: Array,
    fitting: Array,
) -> None:
    for run in range(first, last):
        for round in range(fitting.shape[1]):
            for arm in range(fitting.shape[2]):
                fits = True
                for i in range(len(budget)):
                    used = min(spent[run, i], budget[i] - reserved[run, i])
                    fits &= used <= budget[i] - beside[run, round, i] - reservations[arm, i]
                fitting[run, round, arm] = fits


@kernel(
    arms="int64[runs, rounds]",
    **_TOTALS,
    **_TERMS,
    admitted="new int64[runs, rounds]",
    held="new float64[runs, resources]",
)
def admit_loop(
    first: int,
    last: int,
    arms: Array,
    spent: Array,
    reserved: Array,
    budget: Array,
    reservations: Array,
    admitted: Array,
    held: Array,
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


@kernel(
    spent="float64[runs, resources]",
    consumption="strided float64[runs, rounds, resources]",
    total="new float64[runs, resources]",
)
def spend_loop(first: int, last: int, spent: Array, consumption: Array, total: Array) -> None:
    for run in range(first, last):
        for i in range(spent.shape[1]):
            bill = 0.0
            for round in range(consumption.shape[1]):
                bill += consumption[run, round, i]
            total[run, i] = spent[run, i] + bill
