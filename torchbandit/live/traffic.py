"""A forecast of the requests still to come in a period."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchbandit.live.periods import DAY, HOUR, Calendar

_WEEK = 168  # hours
_SHAPE_MEMORY = 28 * DAY
_SPANS = (2.0, 0.25)  # the memories of the usual level and of the present one, in periods
_TRUST = 0.05  # in periods: how much traffic it takes to outweigh what a level is expected to be
_FEW = 20  # requests, below which a count is mostly luck
_ABRUPT = 0.2  # a period ends abruptly if this share of its requests, and a few more, were forecast after its last


class Traffic:
    """The rate of requests is a level times a shape, which has a factor for each hour of the week.

    The present level is drawn towards the usual one, and that towards the `guess` until a day or a period is seen.
    A period with no request is taken for an outage. Batches have no rate: after two periods that ended abruptly, a
    period is expected to have as many requests as they had.

    Args:
        guess: how many requests a period is thought to have.

    Attributes:
        counts, watched: [168], fading sums of the requests in each hour of the week, and of the seconds watched.
        levels: for each of the two memories, fading sums of the requests and of the seconds times their shape.
        seen: all the seconds watched.
        requests, ends: of the period of the `latest` request.
        batches: the requests of the latest periods, as far back as all ended abruptly.
    """

    def __init__(self, calendar: Calendar, guess: float) -> None:
        self.calendar, self.guess = calendar, guess
        self.counts, self.watched, self.shape = np.zeros(_WEEK), np.zeros(_WEEK), np.ones(_WEEK)
        self.levels = [[0.0, 0.0] for _ in _SPANS]
        self.latest: float | None = None
        self.seen, self.hour, self.hour_ends = 0.0, 0, 0.0
        self.requests, self.ends, self.batches = 0, 0.0, list[int]()
        self._later = (0.0, 0.0, 0.0)  # from an hour's end, to a period's end, the seconds times their shape

    def count(self, now: float, end: float) -> None:
        """A request has come, in the period with this `end`."""
        since = now if self.latest is None else self.latest
        if self.latest is not None and end != self.ends:
            abrupt = self._at_the_rate(since, self.ends) > _ABRUPT * self.requests + 3
            self.batches, self.requests = [*self.batches[-2:], self.requests] if abrupt else [], 0
            self._pass(since, self.ends)
            since = min(max(self.ends, self.calendar.start(end)), now)
        self._pass(since, now)
        self.latest, self.ends, self.requests = now, end, self.requests + 1
        self.counts[self.hour] += 1
        for level in self.levels:
            level[0] += 1

    def to_come(self, now: float, end: float) -> float:
        """How many requests to expect from `now` to `end`."""
        if len(self.batches) < 2:
            return self._at_the_rate(now, end)
        return max(sum(self.batches) / len(self.batches) - self.requests * (end == self.ends), 0.0)

    def lose_track(self) -> None:
        """The clock has been set to another time."""
        self.latest, self.hour_ends, self.requests = None, 0.0, 0

    def state(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("calendar", "_later")}
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in kept.items()}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: np.array(state[name]) for name in ("counts", "watched", "shape")})

    def _at_the_rate(self, now: float, end: float) -> float:
        hour, hour_ends = (self.hour, self.hour_ends) if now < self.hour_ends else self.calendar.hour(now)
        if self._later[:2] != (hour_ends, end):
            self._later = hour_ends, end, sum(self.shape.item(h) * span for h, span in self._hours(hour_ends, end))
        return self._level() * (self.shape.item(hour) * (min(hour_ends, end) - now) + self._later[2])

    def _level(self) -> float:
        """Requests a second, at a shape of 1."""
        length, (usual, present) = self.calendar.length, self.levels
        cycle = min(length, DAY)
        weight = max(2 * _TRUST * (cycle - self.seen), 0.0)
        level = (usual[0] + weight * self.guess / length) / (usual[1] + weight)
        weight = _TRUST * length + _FEW / level
        return (present[0] + weight * level) / (present[1] + weight)

    def _pass(self, since: float, now: float) -> None:
        """There was no request between two times."""
        while now >= self.hour_ends:
            if since < self.hour_ends:
                self._watch(self.hour_ends - since)
                since = self.hour_ends
            self._start_hour(since)
        self._watch(now - since)

    def _watch(self, span: float) -> None:
        self.seen += span
        self.watched[self.hour] += span
        for level, memory in zip(self.levels, _SPANS, strict=True):
            fade = math.exp(-span / (memory * self.calendar.length))
            level[:] = level[0] * fade, (level[1] + span * self.shape.item(self.hour)) * fade

    def _start_hour(self, now: float) -> None:
        for sums in (self.counts, self.watched):
            sums *= math.exp(-HOUR / _SHAPE_MEMORY)
        if self.seen >= HOUR:
            self.shape = _shape(self.counts.reshape(7, 24), self.watched.reshape(7, 24)).ravel()
        self.hour, self.hour_ends = self.calendar.hour(now)
        self._later = (0.0, 0.0, 0.0)

    def _hours(self, start: float, end: float) -> Iterator[tuple[int, float]]:
        """Each hour of the week between two times, and how many of its seconds lie there."""
        while start < end:
            hour, hour_ends = self.calendar.hour(start)
            yield hour, min(hour_ends, end) - start
            start = hour_ends


def _shape(counts: np.ndarray, watched: np.ndarray) -> np.ndarray:
    """A factor for the hour, times one for the day, times one for the pair, each drawn towards 1: [7, 24]."""
    rate = counts.sum() / watched.sum()

    def factor(shape: Any, axis: Any, weight: float) -> np.ndarray:
        return (counts.sum(axis, keepdims=True) + weight) / ((rate * shape * watched).sum(axis, keepdims=True) + weight)

    shape = factor(1.0, 0, 2)
    shape = shape * factor(shape, 1, _FEW + 2 * HOUR * rate)
    return shape * factor(shape, (), _FEW + HOUR * rate)
