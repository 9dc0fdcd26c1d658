"""A deployment's ledger. It is plain Python and exact, so all who enter the same events reach the same figures."""

import math
from collections import OrderedDict
from dataclasses import replace
from typing import Any

from torchbandit.live.events import Event, enter
from torchbandit.live.plays import Draw, Id, Play
from torchbandit.live.terms import Terms
from torchbandit.live.traffic import Traffic

REMEMBERED = 10_000  # closed plays, for retries and amendments; a store has the older ones
_ONE = 2**1074  # every float is a whole multiple of one over this
_BITS = _ONE.bit_length()


class Books:
    """What is spent, what pending plays hold, and how much of the period has gone.

    Attributes:
        time: the latest at which anything was entered. Only `set_time` takes it back, whatever a clock says.
        period: how many have ended.
        decisions: how many there have been, of which `before` in earlier periods.
        unsettled: how many of them still wait for a cost.
        overruns: [resources], how many plays have used more than their bound.
        open, closed: plays by id, oldest first.
    """

    def __init__(self, terms: Terms, time: float) -> None:
        self.terms, self.time = terms, time
        self.period = self.decisions = self.before = self.unsettled = 0
        self._spent, self._reserved, self.overruns = ([0] * len(terms.budget) for _ in range(3))
        self.open: OrderedDict[Id, Play] = OrderedDict()
        self.closed: OrderedDict[Id, Play] = OrderedDict()
        self.traffic = Traffic(terms.calendar, terms.length) if terms.calendar else None

    @property
    def spent(self) -> list[float]:
        return [total / _ONE for total in self._spent]

    @property
    def reserved(self) -> list[float]:
        return [total / _ONE for total in self._reserved]

    def rounded_up(self) -> list[list[float]]:
        """`spent` and `reserved` as multiples of the budget's last digit. Floats add those exactly."""
        spent, reserved = [], []
        for budget, used, held in zip(self.terms.budget, self._spent, self._reserved, strict=True):
            below_digit = _exact(math.ulp(budget)) - 1
            spent.append((used + below_digit & ~below_digit) / _ONE)
            reserved.append((held + below_digit & ~below_digit) / _ONE)
        return [spent, reserved]

    def affordable(self, bounds: list[list[float]]) -> list[bool]:
        """Which arms' `bounds` fit in what is neither spent nor held. A bound of 0 always does."""
        totals = zip(self.terms.budget, self._spent, self._reserved, strict=True)
        free = [_rounded_down(max(_exact(budget) - spent - held, 0)) for budget, spent, held in totals]
        return [all(map(float.__le__, row, free)) for row in bounds]

    def to_come(self, now: float) -> int:
        """How many decisions the rest of the budget should last, the next one included."""
        if self.traffic is None or self.terms.ends is None or not self.terms.names.resources:
            return self.terms.horizon - self.decisions
        expected = self.traffic.to_come(now, self.terms.ends)
        return 1 + round(expected + math.sqrt(expected))  # running dry costs more than leaving a little

    def find(self, id: Id) -> Play | None:
        return self.open.get(id) or self.closed.get(id)

    def overdue(self, now: float) -> tuple[Play, str, float] | None:
        """The next play to expire, its status then, and the time at which it does."""
        terms = self.terms
        if (oldest := next(iter(self.open.values()), None)) is None:
            return None
        if terms.expire_after and oldest.draw.number + terms.expire_after < self.decisions:
            return oldest, "expired", self.time
        if terms.lapse_after and oldest.draw.time + terms.lapse_after <= now:
            return oldest, "lapsed", max(oldest.draw.time + terms.lapse_after, self.time)
        return None

    def renewed(self, now: float) -> Terms | None:
        """The terms of the period that holds `now`, if the present one has ended."""
        terms = self.terms
        if self.traffic is None or terms.ends is None or now < terms.ends:
            return None
        return replace(terms, budget=terms.renewal, ends=self.traffic.calendar.end(now, terms.ends))

    def add(self, draw: Draw) -> Play:
        play = Play.of(draw, self.period)
        self.decisions += 1
        if self.traffic and self.terms.ends:
            self.traffic.count(draw.time, self.terms.ends)
        self._file(play)
        return play

    def change(self, play: Play, event: Event) -> None:
        """Enter a report or an end, and keep the totals in step."""
        self._count(play, -1)
        enter(event, play)
        self._file(play)

    def revise(self, terms: Terms, new_period: bool) -> None:
        """Pending plays keep their reservations in a new period, and are charged to it."""
        self.terms = terms
        if self.traffic:
            self.traffic.guess = terms.length
        if new_period:
            self.period, self.before, self._spent = self.period + 1, self.decisions, [0] * len(self._spent)

    def set_time(self, now: float) -> None:
        """Start keeping time, or go back after a clock was ahead. Pending plays count as made now."""
        self.time = now
        for play in self.open.values():
            play.draw = play.draw._replace(time=now)
        if self.traffic:
            self.traffic.lose_track()

    def state(self, with_closed: bool) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN},
            "terms": self.terms.state(),
            "spent": [_as_floats(total) for total in self._spent],
            "open": [play.state() for play in self.open.values()],
            "closed": [play.state() for play in self.closed.values()] if with_closed else [],
            "traffic": self.traffic and self.traffic.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Books":
        books = cls(Terms.from_state(state["terms"]), state["time"])
        for saved in (*state["closed"], *state["open"]):
            books._file(Play.from_state(saved))
        vars(books).update({name: state[name] for name in _PLAIN})
        books._spent = [sum(map(_exact, parts)) for parts in state["spent"]]
        if books.traffic:
            books.traffic.load(state["traffic"])
        return books

    def _file(self, play: Play) -> None:
        self._count(play, 1)
        if not play.closed:
            self.open[play.draw.id] = play
            return
        self.open.pop(play.draw.id, None)
        self.closed[play.draw.id] = play
        if len(self.closed) > REMEMBERED:
            self.closed.popitem(last=False)

    def _count(self, play: Play, sign: int) -> None:
        self.unsettled += sign * (not play.settled)
        for i, (period, used, bound) in enumerate(zip(play.periods, play.outcomes[1:], play.draw.bounds, strict=True)):
            if period is None:
                self._reserved[i] += sign * _exact(bound)
            elif period == self.period:
                self._spent[i] += sign * _exact(used)
            self.overruns[i] += sign * (used > bound)


_PLAIN = ("time", "period", "decisions", "before", "overruns")


def _exact(amount: float) -> int:
    numerator, denominator = amount.as_integer_ratio()
    return numerator << (_BITS - denominator.bit_length())


def _rounded_down(total: int) -> float:
    nearest = total / _ONE
    return nearest if _exact(nearest) <= total else math.nextafter(nearest, 0)


def _as_floats(total: int) -> list[float]:
    """A few floats whose exact sum is `total`."""
    parts: list[float] = []
    while total:
        parts.append(total / _ONE)
        total -= _exact(parts[-1])
    return parts
