"""A deployment's ledger. It is plain Python and exact, so all who enter the same events reach the same figures."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torchbandit.live.accounts import EXACT, Accounts, Period, decimal, most_within
from torchbandit.live.events import Event, enter
from torchbandit.live.plays import Draw, Id, Play
from torchbandit.live.terms import Terms
from torchbandit.live.traffic import Forecast, Traffic

REMEMBERED = 10_000  # closed plays, for retries and amendments; a store has the older ones
MOST_LAG = 600.0  # seconds, by which a clock may be behind the books and be taken to agree with them
_LEAST_AHEAD, _AHEAD = 200, 0.25  # with no horizon, it explores for so many decisions and this share of those so far


class Room(NamedTuple):
    """A period as a decision finds it. Amounts are [resources], and `free` is the largest bound that still fits."""

    period: Period
    spent: list[float]
    free: list[float]

    def affordable(self, bounds: list[list[float]]) -> list[bool]:
        """For each arm. A bound of 0 always is."""
        return [all(map(float.__le__, row, self.free)) for row in bounds]


class Books:
    """What is spent and what pending plays hold, in each period. A play belongs to the period of its decision.

    Only `enter` changes them. Whatever is asked for a time is worked out, and not written.

    Attributes:
        time: of the latest event.
        decisions: how many there have been.
        unsettled: how many of them still wait for a cost.
        overruns: [resources], how many plays have used more than their bound.
        open, closed: plays by id, oldest first.
    """

    def __init__(self, terms: Terms, time: float) -> None:
        self.terms, self.time, self.accounts = terms, time, Accounts()
        self.decisions = self.unsettled = 0
        self.overruns = [0] * len(terms.budget)
        self.open: OrderedDict[Id, Play] = OrderedDict()
        self.closed: OrderedDict[Id, Play] = OrderedDict()
        self.traffic = Traffic(terms.calendar, terms.length) if terms.calendar else None
        self._span = (0.0, 0.0)  # a time, and when its period ends

    def time_of(self, clock: float) -> float:
        """Workers' clocks differ a little, and that does not take time back."""
        lag = min(MOST_LAG, self.traffic.calendar.length / 10) if self.traffic else MOST_LAG
        return self.time if clock < self.time <= clock + lag else clock

    def ends(self, now: float) -> float:
        """When the period that holds `now` does, or 0 if no clock ends it."""
        if self.traffic and not self._span[0] <= now < self._span[1]:
            self._span = now, self.traffic.calendar.end(now, self.terms.boundary)
        return self._span[1]

    def period(self, now: float) -> Period:
        return self.accounts.find(self.ends(now), self.terms)

    def room(self, now: float, released: bool = False) -> Room:
        """As it is, or as if every reservation were `released`."""
        period = self.period(now)
        if others := self.accounts.twins(period) | self.accounts.ahead(self.ends(now), period):
            period = self.accounts.joined(period, others)
        taken = period.spent if released else map(EXACT.add, period.spent, period.reserved)
        free = map(EXACT.subtract, map(decimal, period.budget), taken)
        return Room(period, list(map(float, period.spent)), list(map(most_within, free)))

    def to_come(self, now: float) -> Forecast:
        """How many decisions the rest of the period will have, the next one included."""
        if not self.terms.names.resources:  # they matter to exploring alone, and what has run long will run longer
            left = self.terms.horizon - self.decisions
            if left <= 0 or not self.terms.length or self.traffic:
                left = _LEAST_AHEAD + round(_AHEAD * self.decisions)
            return Forecast(left, left)
        if self.traffic is None:
            return Forecast(left := self.terms.horizon - self.decisions, left)
        # Running dry costs more than leaving a little.
        return Forecast(*(1 + round(count + math.sqrt(count)) for count in self.traffic.to_come(now, self.ends(now))))

    def find(self, id: Id) -> Play | None:
        return self.open.get(id) or self.closed.get(id)

    def is_overdue(self, play: Play, now: float) -> bool:
        """One that lies as far in the future is too, or it would keep all later plays from expiring."""
        decisions, seconds = self.terms.expire_after or math.inf, self.terms.lapse_after or math.inf
        late = play.draw.number + decisions < self.decisions or abs(now - play.draw.time) >= seconds
        return late and not play.closed

    def overdue(self, now: float) -> Iterator[Play]:
        """The plays whose expiry has not been entered yet, oldest first."""
        for play in self.open.values():
            if not self.is_overdue(play, now):
                return
            yield play

    def statement(self, now: float) -> Period:
        """A copy of the period at `now`, as it will be once the overdue plays have expired."""
        twins = self.accounts.twins(period := self.period(now))
        periods = dict.fromkeys([period.number, *twins], period := self.accounts.joined(period, twins))
        for play in self.overdue(now):
            if play.period in periods:
                lapsed = replace(play, outcomes=play.outcomes.copy(), periods=play.periods.copy())
                lapsed.end("lapsed", play.period, self.terms.defaults(play.draw))
                _post(play, -1, periods)
                _post(lapsed, 1, periods)
        return period

    def pending(self, now: float) -> list[Play]:
        return list(self.open.values())[sum(1 for _ in self.overdue(now)) :]

    def enter(self, event: Event, play: Play | None = None) -> Play | None:
        """Gives the play that it is about. A caller who has that `play` at hand may pass it."""
        self.time = now = event["time"]
        match event["kind"]:
            case "draw":
                return self._add(Draw(**event["draw"]))
            case "report" | "end":
                play = play or self.find(event["id"]) or Play.from_state(event["play"])
                self._count(play, -1)
                enter(event, play)
                self._file(play)
            case "terms":
                self._revise(Terms.from_state(event["terms"]), event["budget"], event["new_period"], now)
        return play

    def start_clock(self, now: float) -> None:
        """For books that have kept no time. Pending plays count as made now."""
        self.time = now
        for play in self.open.values():
            play.draw = play.draw._replace(time=now)

    def state(self, with_closed: bool) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN},
            "terms": self.terms.state(),
            "accounts": self.accounts.state(),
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
        books.accounts.load(state["accounts"])
        if books.traffic:
            books.traffic.load(state["traffic"])
        return books

    def _add(self, draw: Draw) -> Play:
        self.accounts.open(ends := self.ends(draw.time), period := self.period(draw.time))
        self.decisions, period.decisions = self.decisions + 1, period.decisions + 1
        counts, name = (period.no_ops, draw.reason) if draw.reason else (period.plays, self.terms.names.arms[draw.arm])
        counts[name] = counts.get(name, 0) + 1
        if self.traffic:
            self.traffic.count(draw.time, ends)
        self._file(play := Play.of(draw, period.number))
        return play

    def _revise(self, terms: Terms, budget: list[float], new_period: bool, now: float) -> None:
        if terms.budget != self.terms.budget:  # a clock may yet lead to any of them
            for period in self.accounts.periods.values():
                period.budget = terms.budget
        self.terms, self._span = terms, (0.0, 0.0)
        if self.traffic:
            self.traffic.guess = terms.length
        period = self.accounts.blank(terms) if new_period else self.period(now)
        period.budget = budget
        self.accounts.open(self.ends(now), period)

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
        for i, (used, bound) in enumerate(zip(play.outcomes[1:], play.draw.bounds, strict=True)):
            self.overruns[i] += sign * (used > bound)
        _post(play, sign, self.accounts.periods)


_PLAIN = ("time", "decisions", "overruns")


def _post(play: Play, sign: int, periods: dict[int, Period]) -> None:
    """Add a play's costs and reservations to those of `periods` that it concerns, or take them off."""
    if own := periods.get(play.period):
        own.unsettled += sign * (not play.settled)
    for i, (charged, used, bound) in enumerate(zip(play.periods, play.outcomes[1:], play.draw.bounds, strict=True)):
        if period := own if charged is None else periods.get(charged):
            sums, amount = (period.reserved, bound) if charged is None else (period.spent, used)
            sums[i] = EXACT.add(sums[i], decimal(sign * amount))
