"""An account for each period. Amounts add up as the decimals that people write, and nothing is rounded."""

import math
from dataclasses import asdict, dataclass, field, replace
from decimal import MAX_PREC, Context, Decimal
from functools import lru_cache, reduce
from operator import attrgetter
from typing import Any

from torchbandit.live.terms import Terms

KEPT = 400  # periods
EXACT = Context(prec=MAX_PREC)  # and not the thread's own, which a caller may have set
_ZERO = Decimal()


@lru_cache(1024)  # bounds and budgets come again and again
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
        left: if a clock went back to open it, the number of the one that was in use.
        unsettled: how many of its `decisions` still wait for a cost.
        plays, no_ops: its decisions by arm, and by the reason to play none.
    """

    number: int
    budget: list[float]
    spent: list[Decimal]
    reserved: list[Decimal]
    left: int | None = None
    decisions: int = 0
    unsettled: int = 0
    plays: dict[str, int] = field(default_factory=dict)
    no_ops: dict[str, int] = field(default_factory=dict)


class Accounts:
    """A time always leads to the same period, so no clock can renew one twice or hold back the next.

    Attributes:
        periods: by number, oldest first.
        numbers: by the time at which each period ends. With no calendar, that is 0.
        latest: that time, for the one that was last in use.
    """

    def __init__(self) -> None:
        self.periods: dict[int, Period] = {}
        self.numbers: dict[float, int] = {}
        self.latest = 0.0

    def find(self, ends: float, terms: Terms) -> Period:
        """A period that has not been opened is blank, and is not kept."""
        if ends in self.numbers:
            return self.periods[self.numbers[ends]]
        # A time that is nearer to an earlier period carries on from that one, and the clock was ahead in between.
        if ends < self.latest and not any(0 < ends - end < self.latest - ends for end in self.numbers):
            return self.blank(terms, self.numbers.get(self.latest))
        return self.blank(terms)

    def blank(self, terms: Terms, left: int | None = None) -> Period:
        nothing = [_ZERO] * len(terms.budget)
        return Period(next(reversed(self.periods), -1) + 1, terms.budget, nothing, nothing.copy(), left)

    def open(self, ends: float, period: Period) -> None:
        self.periods[period.number], self.numbers[ends], self.latest = period, period.number, ends
        if len(self.periods) > KEPT:
            del self.periods[next(iter(self.periods))]
            self.numbers = {ends: number for ends, number in self.numbers.items() if number in self.periods}

    def twins(self, period: Period) -> set[int]:
        """After a clock has gone back to a new period, that and the one it left are one, whichever time is right."""
        newest = next(reversed(self.periods.values()), period)
        pair = period.left, newest.number if newest.left == period.number else None
        return {number for number in pair if number is not None and number in self.periods}

    def ahead(self, ends: float, period: Period) -> set[int]:
        """Those that a clock opened, since `period` began, by showing a later time.

        If this clock is right, their money went in this period too.
        """
        if period.number >= next(reversed(self.periods), 0):
            return set()
        return {number for end, number in self.numbers.items() if end > ends and number > period.number}

    def joined(self, period: Period, numbers: set[int]) -> Period:
        """A copy of `period` that has the amounts of some others too."""
        all_of = [period, *map(self.periods.__getitem__, numbers)]
        sums: Any = {
            name: [reduce(EXACT.add, amounts) for amounts in zip(*map(attrgetter(name), all_of), strict=True)]
            for name in _AMOUNTS
        }
        return replace(period, **sums)

    def state(self) -> dict[str, Any]:
        periods = [
            asdict(period) | {name: list(map(str, getattr(period, name))) for name in _AMOUNTS}
            for period in self.periods.values()
        ]
        return {"periods": periods, "numbers": list(self.numbers.items()), "latest": self.latest}

    def load(self, state: dict[str, Any]) -> None:
        self.numbers, self.latest = dict(state["numbers"]), state["latest"]
        for saved in state["periods"]:
            self.periods[saved["number"]] = Period(**saved | {name: [*map(Decimal, saved[name])] for name in _AMOUNTS})


_AMOUNTS = ("spent", "reserved")


def most_within(amount: Decimal) -> float:
    """The largest float whose decimal is no more than `amount`, and 0 for a debt."""
    nearest = max(float(amount), 0.0)
    return nearest if decimal(nearest) <= amount else math.nextafter(nearest, 0)
