"""An account for each period. Amounts add up as the decimals that people write, and nothing is rounded."""

import math
from dataclasses import asdict, dataclass, field
from decimal import MAX_PREC, Context, Decimal
from functools import reduce
from typing import Any

from torchbandit.live.terms import Terms

KEPT = 400  # periods
EXACT = Context(prec=MAX_PREC)  # and not the thread's own, which a caller may have set
_ZERO = Decimal()


def decimal(amount: float) -> Decimal:
    """The shortest that gives this float, so 0.1 is a tenth."""
    return Decimal(repr(amount))


def added(first: float, second: float) -> float:
    return float(EXACT.add(decimal(first), decimal(second)))


@dataclass
class Period:
    """Amounts are lists with an entry for each resource.

    Attributes:
        number: how many periods were opened before it.
        budget: top-ups included.
        unsettled: how many of its `decisions` still wait for a cost.
        plays, no_ops: its decisions by arm, and by the reason to play none.
    """

    number: int
    budget: list[float]
    spent: list[Decimal]
    reserved: list[Decimal]
    decisions: int = 0
    unsettled: int = 0
    plays: dict[str, int] = field(default_factory=dict)
    no_ops: dict[str, int] = field(default_factory=dict)


class Accounts:
    """A time always leads to the same period, so no clock can renew one twice or hold back the next.

    Attributes:
        periods: by number, oldest first.
        numbers: by the time at which each period ends. With no calendar, that is 0.
    """

    def __init__(self) -> None:
        self.periods: dict[int, Period] = {}
        self.numbers: dict[float, int] = {}

    def find(self, ends: float, terms: Terms) -> Period:
        """A period that has not been opened is blank, and is not kept."""
        if ends in self.numbers:
            return self.periods[self.numbers[ends]]
        if self.numbers and ends < min(self.numbers):  # a clock that was reset must not bring a fresh budget
            return self.periods[max(self.periods)]
        return self.blank(terms)

    def blank(self, terms: Terms) -> Period:
        nothing = [_ZERO] * len(terms.budget)
        return Period(next(reversed(self.periods), -1) + 1, terms.budget, nothing, nothing.copy())

    def open(self, ends: float, period: Period) -> None:
        self.periods[period.number], self.numbers[ends] = period, period.number
        if len(self.periods) > KEPT:
            del self.periods[next(iter(self.periods))]
            self.numbers = {ends: number for ends, number in self.numbers.items() if number in self.periods}

    def used_ahead(self, ends: float, period: Period) -> list[Decimal]:
        """What has been spent or held, since `period` began, by a clock that showed a later one.

        If this clock is right, that money went in this period too.
        """
        ahead = []
        if period.number < next(reversed(self.periods), 0):
            numbers = {number for end, number in self.numbers.items() if end > ends and number > period.number}
            ahead = [amounts for n in numbers for amounts in (self.periods[n].spent, self.periods[n].reserved)]
        return [reduce(EXACT.add, [amounts[i] for amounts in ahead], _ZERO) for i in range(len(period.budget))]

    def state(self) -> dict[str, Any]:
        periods = [
            asdict(period) | {name: list(map(str, getattr(period, name))) for name in _AMOUNTS}
            for period in self.periods.values()
        ]
        return {"periods": periods, "numbers": list(self.numbers.items())}

    def load(self, state: dict[str, Any]) -> None:
        self.numbers = dict(state["numbers"])
        for saved in state["periods"]:
            self.periods[saved["number"]] = Period(**saved | {name: [*map(Decimal, saved[name])] for name in _AMOUNTS})


_AMOUNTS = ("spent", "reserved")


def most_within(amount: Decimal) -> float:
    """The largest float whose decimal is no more than `amount`, and 0 for a debt."""
    nearest = max(float(amount), 0.0)
    return nearest if decimal(nearest) <= amount else math.nextafter(nearest, 0)
