"""A forecast of the requests still to come in a period."""

import math
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from torchbandit.live.periods import DAY, HOUR, Calendar

_WEEK = 168  # hours
_SHAPE_MEMORY = 28 * DAY
_SPANS = (2.0, 0.25)  # the memories of the usual level and of the present one, in periods
_MOMENT = 1 / 64  # and of the latest requests, in cycles
_TRUST = 0.05  # in periods: how much traffic it takes to outweigh what a level is expected to be
_FEW = 20  # requests, below which a count is mostly luck
_ABRUPT = 0.2  # a period ends abruptly if this share of its requests, and a few more, were forecast after its last
FIRST_GUESS = 1000  # requests in a period, if none is given
_SURGE = 2.0  # times the forecast rate
_PROOF = 1 / 1920  # in cycles, how long a surge must last for each such multiple: 45 seconds of a day
_LONGEST_PROOF = 1 / 48
_IF_BRIEF, _IF_LONG = 1 / 3, 20  # times a surge so far, what is sure and what is likely to be left of it
_SILENCE = 1 / 96  # in cycles: a gap that changes the forecast
_OUTGROWN = 1.5  # times what was expected, beyond which a count is no mere error of the forecast
_LARGER = 0.1  # the share by which a batch may outgrow the largest before it


class Forecast(NamedTuple):
    """The requests still to come. The two counts differ where the traffic may be a burst or a batch, and soon over."""

    sure: Any
    likely: Any


class Surge(NamedTuple):
    """So many `requests` have come since `start`. The `rate`, and the requests `ahead`, are as forecast before them."""

    start: float
    requests: int
    rate: float
    ahead: float


class Traffic:
    """The rate of requests is a level times a shape, which has a factor for each hour of the week.

    The present level is drawn towards the usual one, and that towards the `guess` until a day or a period is seen.
    A period with no request is taken for an outage. Batches have no rate: after two periods that ended abruptly, a
    period is expected to have as many requests as they had.

    A surge is likely to go on, but only time makes that sure: the further it is above the forecast, the more time.
    A cycle is a day, or the period if that is shorter.

    Args:
        guess: how many requests a period is thought to have, if the user has said.

    Attributes:
        counts, watched: [168], fading sums of the requests in each hour of the week, and of the seconds watched.
        levels: for each of the three memories, fading sums of the requests and of the seconds times their shape.
        seen, faded: all the seconds watched, and those when the hours' sums last faded.
        skew: how far the clock went back, until it jumps forward again.
        requests, ends: of the period of the `latest` request.
        sizes: the requests of the last seven periods, of which the last `batches` ended abruptly.
    """

    def __init__(self, calendar: Calendar, guess: int | None) -> None:
        self.calendar, self.guess = calendar, guess
        self.counts, self.watched, self.shape = np.zeros(_WEEK), np.zeros(_WEEK), np.ones(_WEEK)
        self.levels = [[0.0, 0.0] for _ in range(3)]
        self.latest: float | None = None
        self.seen = self.faded = self.skew = self.hour_ends = self.ends = 0.0
        self.hour, self.requests, self.sizes, self.batches = 0, 0, list[int](), 0
        self.surge: Surge | None = None
        self._cycle = min(calendar.length, DAY)
        self._memories = [*(span * calendar.length for span in _SPANS), _MOMENT * self._cycle]
        self._waited: Traffic | None = None  # a copy that has sat through the silence since the latest request
        self._later = (0.0, 0.0, 0.0)  # from an hour's end, to a period's end, the seconds times their shape

    @property
    def is_young(self) -> bool:
        """Whether it knows too little to say that a budget will not last."""
        return not self.guess and self.seen < _LONGEST_PROOF * self._cycle

    def count(self, now: float, end: float) -> None:
        """A request has come, in the period with this `end`."""
        self._wait(now, end)
        surge, _ = self._surge(now, end)
        self.surge, self.requests, self._waited = surge._replace(requests=surge.requests + 1), self.requests + 1, None
        self.counts[self.hour] += 1
        for level in self.levels:
            level[0] += 1

    def to_come(self, now: float, end: float) -> Forecast:
        """How many requests to expect from `now` to `end`."""
        traffic = self
        if self.latest is not None and (end != self.ends or now > self.latest + _SILENCE * self._cycle):
            if not (self._waited and self._waited.ends == end and 0 <= now - (self._waited.latest or 0) < 60):
                self._waited = None
                self._waited = deepcopy(self, {id(self.calendar): self.calendar})
                self._waited._wait(now, end)
            traffic = self._waited
        return traffic._forecast(now, end)

    def state(self) -> dict[str, Any]:
        kept = {
            name: value for name, value in vars(self).items() if name not in ("calendar", "guess") and name[0] != "_"
        }
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in kept.items()}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: np.array(state[name]) for name in ("counts", "watched", "shape")})
        self.surge = state["surge"] and Surge(*state["surge"])

    def _wait(self, now: float, end: float) -> None:
        """No request has come since the latest."""
        since = now if self.latest is None else self.latest
        if now < since or 0 < self.skew <= now - since:  # the clock was set back, or forward again: no time has passed
            since, self.skew = (now, since - now) if now < since else (since + self.skew, 0.0)
            self.hour_ends, self.surge, self.requests = 0.0, None, self.requests * (end == self.ends)
        elif self.latest is not None and end != self.ends:
            abrupt = self._at_the_rate(since, self.ends) > _ABRUPT * self.requests + 3
            self.sizes, self.batches = [*self.sizes[-6:], self.requests], min(self.batches + 1, 3) * abrupt
            self._pass(since, self.ends)
            since, self.surge, self.requests = min(max(self.ends, self.calendar.start(end)), now), None, 0
        self._pass(since, now)
        self.latest, self.ends = now, end

    def _forecast(self, now: float, end: float) -> Forecast:
        """An unproven surge lowers what is sure. An excess among the latest requests raises what is likely."""
        as_before = (1 + _LARGER) * max(self.sizes) - self.requests if self._is_like_a_batch() else None
        if as_before is not None and self.batches >= 2:
            usual = sum(self.sizes[-self.batches :]) / self.batches
            return Forecast(max(usual - self.requests, 0.0), max(as_before, _LARGER * self.requests))
        ahead, (surge, proven) = self._at_the_rate(now, end), self._surge(now, end)
        if_brief = min(max(surge.ahead - surge.requests, _IF_BRIEF * surge.requests), ahead)
        requests, expected = self.levels[2][0], self.levels[2][1] * self._level()
        excess = max(requests - _OUTGROWN * expected - 3 * math.sqrt(expected) - 2, 0.0)
        times = max((end - now) / self._memories[2], min((end - now) / max(now - surge.start, 1e-9), _IF_LONG))
        return Forecast(if_brief + proven**4 * (ahead - if_brief), max(ahead + excess * times, as_before or 0.0))

    def _is_like_a_batch(self) -> bool:
        """Whether the latest batches got as far as this period has."""
        return self.batches > 0 and self.requests <= (1 + _LARGER) * max(self.sizes[-self.batches :])

    def _surge(self, now: float, end: float) -> tuple[Surge, float]:
        """The one that is under way, or else one that starts now, and how far it has gone to prove that it lasts."""
        cycle, surge = self._cycle, self.surge
        if surge and (span := now - surge.start) >= 0:
            expected = surge.rate * span
            proven = span / cycle * max(expected / surge.requests / _PROOF, 1 / _LONGEST_PROOF)
            proven *= not self._is_like_a_batch()
            if surge.requests > _SURGE * expected and proven < 1:
                return surge, proven
        hour, _ = self._hour(now)
        level, (requests, seconds) = self._level(), self.levels[0]
        # A guess that nobody made is no reason to refuse anyone.
        seen = (
            level if self.guess or self.seen >= cycle else min(requests / (seconds + cycle * _LONGEST_PROOF / 2), level)
        )
        least = self._least_rate(now, end)
        ahead = max(self._at_the_rate(now, end) * seen / level, least * (end - now))
        return Surge(now, 0, max(level * self.shape.item(hour), least), ahead), 0.0

    def _hour(self, now: float) -> tuple[int, float]:
        return (self.hour, self.hour_ends) if self.hour_ends - HOUR <= now < self.hour_ends else self.calendar.hour(now)

    def _at_the_rate(self, now: float, end: float) -> float:
        hour, hour_ends = self._hour(now)
        if self._later[:2] != (hour_ends, end):
            self._later = hour_ends, end, sum(self.shape.item(h) * span for h, span in self._hours(hour_ends, end))
        shaped = self._level() * (self.shape.item(hour) * (min(hour_ends, end) - now) + self._later[2])
        return max(shaped, self._least_rate(now, end) * (end - now))

    def _least_rate(self, now: float, end: float) -> float:
        """A period that has outgrown all before it goes on at its own mean. The shape would see only busy hours."""
        if not self.sizes or self.requests <= _OUTGROWN * max(self.sizes):
            return 0.0
        return self.requests / (now - self.calendar.start(end) + self._memories[2])

    def _level(self) -> float:
        """Requests a second, at a shape of 1."""
        length, (usual, present, _) = self.calendar.length, self.levels
        weight = max(2 * _TRUST * (self._cycle - self.seen), 0.0)
        level = (usual[0] + weight * (self.guess or FIRST_GUESS) / length) / (usual[1] + weight)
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
        for level, memory in zip(self.levels, self._memories, strict=True):
            fade = math.exp(-span / memory)
            level[:] = level[0] * fade, level[1] * fade + memory * (1 - fade) * self.shape.item(self.hour)

    def _start_hour(self, now: float) -> None:
        for sums in (self.counts, self.watched):
            sums *= math.exp((self.faded - self.seen) / _SHAPE_MEMORY)
        self.faded = self.seen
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
