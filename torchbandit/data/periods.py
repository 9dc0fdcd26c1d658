"""Times that are less than a date, or a date in words: Jan 2024, Q1 2024, Monday or 9:00 AM."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905
_LEAP_YEAR = 2024  # for a time with no year. It starts on a Monday.


def _spellings(names: list[str]) -> str:
    return "|".join(name[:length] for name in names for length in range(len(name), 2, -1))


_PIECES = {
    "year": r"(?:fy ?)?(?P<year>(?:1[89]|2[01])\d\d)",
    "short_year": r"(?:fy ?)?(?P<year>\d\d)",
    "month": rf"(?P<month>{_spellings(_MONTHS)})\.?",
    "weekday": rf"(?P<weekday>{_spellings(_WEEKDAYS)})\.?",
    "day": r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?",
    "part": r"(?P<kind>q|h|w|wk|cw|week|quarter) ?(?P<part>\d\d?)",
    "clock": r"(?P<hour>\d\d?)(?=[:.]\d| ?[ap])(?:[:.](?P<minute>\d\d))?(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?",
}
_FORMS = (
    *("{month}_{year}", "{year}_{month}", r"(?P<month>\d\d?)[-/.]{year}", r"{year}[-/](?P<month>\d\d?)"),
    *("{part}_{year}", "{year}_{part}", "{part}[ '/-]+{short_year}", "{month}", "{weekday}(?:_{clock})?"),
    r"(?!\d+\.\d+$){clock}",  # 9.30 alone is a number
    "(?:{weekday}_)?{month}_{day}(?:[ ,]+{year})?(?:[ ,]+(?:at )?{clock})?",
    "(?:{weekday}_)?{day}_(?:of )?{month}(?:[ ,]+{year})?(?:[ ,]+(?:at )?{clock})?",
    "{weekday}_{month}_{day} {clock} {year}",
)
_MONTH_AND_SHORT_YEAR = "{month}_{short_year}"


def as_times(texts: Sequence[str]) -> np.ndarray | None:
    """The moment at which each begins, if all are written in one of the forms."""
    found = _in_form(_MONTH_AND_SHORT_YEAR, texts)
    if not (found and _are_years(found, texts[0])):
        found = next(filter(None, (_in_form(form, texts) for form in _FORMS)), None)
    try:
        return np.array([_moment(parts) for parts in found], "datetime64[ns]") if found else None
    except ValueError:  # the 30th of February, or an id that only looks like a time
        return None


def _in_form(form: str, texts: Sequence[str]) -> list[dict[str, str]] | None:
    pattern = re.compile(re.sub(r"(?<!short)_", "[ ,'/-]*", form).format(**_PIECES), re.ASCII)
    parts = []
    for text in texts:
        if not (found := pattern.fullmatch(" ".join(text.lower().split()))):
            return None
        parts.append({name: part for name, part in found.groupdict().items() if part})
    return parts


def _are_years(found: list[dict[str, str]], sample: str) -> bool:
    """Jan 24 may be a day. Years change less often than months, and spreadsheets write them as Jan-24."""
    numbers, months = ({parts[name][:3] for parts in found} for name in ("year", "month"))
    return max(numbers) > "31" or len(numbers) < len(months) + (" " not in sample or "'" in sample)


def _moment(parts: dict[str, str]) -> datetime:
    year, month = int(parts.get("year", _LEAP_YEAR)), parts.get("month", "1")
    year += (2000 if year < 69 else 1900) * (year < 100)
    start = datetime(year, int(month) if month.isdigit() else 1 + _place(month, _MONTHS), int(parts.get("day", 1)))
    if "part" in parts:
        months = {"q": 3, "h": 6}.get(parts["kind"][0])
        passed = int(parts["part"]) - 1
        start = start.replace(month=1 + months * passed) if months else datetime.fromisocalendar(year, 1 + passed, 1)
    if "weekday" in parts and "day" not in parts:
        start += timedelta(_place(parts["weekday"], _WEEKDAYS))
    hour = int(parts.get("hour", 0))
    if "half" in parts and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    clock = start.replace(hour=hour, minute=int(parts.get("minute", 0)))
    return clock + timedelta(seconds=float(parts.get("second", 0)))


def _place(name: str, names: list[str]) -> int:
    return [known[:3] for known in names].index(name[:3])
