"""When a budget renews, by the clock."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from torchbandit.errors import InputError

HOUR, DAY = 3600, 24 * 3600
_LENGTHS = {"hour": HOUR, "day": DAY, "week": 7 * DAY, "month": 30.44 * DAY}
_LONGEST = timedelta(days=3660)


@dataclass(frozen=True)
class Calendar:
    """Times are Unix seconds. Named periods follow the wall clock of `timezone`, and a week starts on Monday.

    Attributes:
        period: hour, day, week, month, or a number of seconds.
    """

    period: str | float
    timezone: str

    @property
    def length(self) -> float:
        """Of a usual period, in seconds."""
        return _LENGTHS[self.period] if isinstance(self.period, str) else self.period

    def end(self, now: float, boundary: float) -> float:
        """Of the period that holds `now`. Periods of a fixed length are counted from an earlier `boundary`."""
        if not isinstance(self.period, str):
            end = boundary + ((now - boundary) // self.period + 1) * self.period
            return end if end > now else end + self.period
        if self.period == "hour":
            return self.hour(now)[1]
        first = self._next_first_day(datetime.fromtimestamp(now, self._zone).date())
        # Where daylight saving ends near midnight, midnight comes twice.
        midnights = (datetime.combine(first, time(fold=fold), self._zone).timestamp() for fold in (0, 1))
        return next(midnight for midnight in midnights if midnight > now)

    def start(self, end: float) -> float:
        """Of the period with this `end`."""
        return self.end(end - 1.25 * self.length, end)

    def hour(self, now: float) -> tuple[int, float]:
        """The hour of the week that holds `now`, from 0 on Monday, and when it ends."""
        local = datetime.fromtimestamp(second := now // 1, self._zone)
        return 24 * local.weekday() + local.hour, second + HOUR - 60 * local.minute - local.second

    @cached_property
    def _zone(self) -> tzinfo:
        return _zone(self.timezone)

    def _next_first_day(self, today: date) -> date:
        if self.period == "month":
            return (today.replace(day=28) + timedelta(days=4)).replace(day=1)
        return today + timedelta(days=7 - today.weekday() if self.period == "week" else 1)


def checked_period(period: Any) -> str | float | None:
    if isinstance(period, timedelta):
        return seconds("period", period)
    if period is None or (isinstance(period, str) and period in _LENGTHS):
        return period and str(period)
    raise InputError(f"period must be 'hour', 'day', 'week', 'month' or a timedelta, got {period!r:.80}")


def checked_timezone(timezone: Any) -> str:
    name = "UTC" if timezone is UTC else getattr(timezone, "key", timezone)
    try:
        _zone(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"timezone must be a name such as 'UTC' or 'Europe/Paris', got {timezone!r:.80}") from None
    return str(name)


def seconds(argument: str, span: timedelta) -> float:
    if not timedelta(milliseconds=1) <= span <= _LONGEST:
        raise InputError(f"{argument} must be from a millisecond to ten years, got {span!r}")
    return span.total_seconds()


def _zone(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)
