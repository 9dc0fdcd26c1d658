"""Round ids: numbers, dates or text, put in order and matched between files."""

import re
import warnings
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from torchbandit.data.column import Column, as_mask, matches
from torchbandit.data.numbers import MISSING, to_numbers

_CLOCK = r"([ T,]+\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"(1[89]|2\d)\d\d[-/.]\d\d?[-/.]\d\d?" + _CLOCK
_YEAR_LAST = r"(\d\d?[-/]\d\d?[-/](\d\d){1,2}|\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d)" + _CLOCK
_NAMED_MONTH = rf"([a-z]{{3,9}}, )?(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )(\d\d){{1,2}}" + _CLOCK
_HOUR = r"\d\d?([:.]\d\d)*(\.\d+)? ?[ap]\.?m\.?|\d\d?(:\d\d)+(\.\d+)?"
_WEEKDAY = r"(mon|tues?|wed(nes)?|thur?s?|fri|sat(ur)?|sun)(day)?\.?"
_YEAR = r"(?:fy ?)?((?:1[89]|2[01])\d\d)"
_PART = r"(q|h|w|wk|cw|week|quarter) ?(\d\d?)"
_NO_DATE = rf"{MISSING}|nat|(0000-00-00|0001-01-01|1899-12-3[01]|1900-01-01|9999-12-31)\b.*"
# dateutil finds a time in nearly any id, so it is given only these.
_PERIOD = rf"(.*\PL|\d*){_MONTH}(\PL.*)?|{_WEEKDAY}([ ,]+({_HOUR}))?|{_HOUR}|\d\d?[-/.]{_YEAR}|{_YEAR}[-/]\d\d?"


def looks_like_dates(column: Column) -> bool:
    """Whether most distinct cells are dates."""
    if not column.is_text:
        return False
    texts = column.distinct[1]
    return bool(matches(texts, f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED_MONTH}").sum() > len(texts) / 2)


def sort_rounds(column: Column) -> np.ndarray:
    """Each row's round [rows], numbered from 0 in order of id."""
    ids = _ids(column.naming())
    return column.labels()[0] if ids is None else np.unique(ids, return_inverse=True)[1]


def undated(column: Column) -> np.ndarray:
    """Bool [rows], where a column of times is empty, or has what a database writes for no date."""
    empty = as_mask(column.cells.is_null())
    return empty | matches(column.cells, _NO_DATE) if column.is_text else empty


def sort_times(column: Column) -> np.ndarray:
    """As `sort_rounds`, with -1 for a row that is `undated`."""
    times, filled = np.full(len(column), -1), np.flatnonzero(~undated(column))
    times[filled] = sort_rounds(column.take(filled))
    return times


def match_rounds(wanted: Column, offered: Column) -> np.ndarray:
    """For each of the `wanted` rounds, the one row of `offered` that has it."""
    ours, theirs = _ids(wanted), _ids(offered.filled())
    if ours is None or theirs is None or ours.dtype.kind != theirs.dtype.kind:
        ours, theirs = (np.array(texts, object)[codes] for codes, texts in (wanted.labels(), offered.labels()))
    refuse_repeats(offered, theirs, "repeats the round of {}; a contexts file has one row per round")
    rows = pd.Index(theirs).get_indexer(ours)
    wanted.refuse(rows < 0, f"has no row in {offered.origin.name}")
    return rows


def refuse_repeats(column: Column, keys: np.ndarray, why: str) -> None:
    """Refuses a row whose key [rows] came before. The earlier row's place fills the braces in `why`."""
    repeated = pd.Index(keys).duplicated()
    if repeated.any():
        first = np.argmax(keys == keys[repeated.argmax()])
        column.refuse(repeated, why.format(column.origin.place(column.lines[first])))


def _ids(column: Column) -> np.ndarray | None:
    """Each row's time or number, or None if the ids are text."""
    if column.is_listed("round", column.origin.options.categories):
        return None
    if looks_like_dates(column):
        return _to_dates(column)
    codes, cells = column.distinct
    if column.is_text:
        if not matches(cells, r"[+-]?(\d+([.,]\d*)?(e[+-]?\d\d?)?|\d{1,3}([., \x{a0}\x{202f}]\d{3})+)").all():
            times = _to_periods(cells.to_pylist())
            return None if times is None else times[codes]
        cells = pc.replace_substring_regex(cells, r"[.,]00?$", "").unique()
    numbers = to_numbers(column)
    # As numbers, 1.1 and 1.10 would be one round, and so would two ids that differ in their 18th digit.
    exact = len(pd.unique(numbers)) == len(cells) and np.abs(numbers).max() < 2**53
    return numbers if exact else None


def _to_dates(column: Column) -> np.ndarray:
    codes, texts = column.distinct
    year_last = matches(texts, _YEAR_LAST)
    day_first = _day_first(column, texts, year_last)
    dates = np.full(len(texts), np.datetime64("NaT", "ns"))
    for chosen, first in ((matches(texts, f"{_YEAR_FIRST}|{_NAMED_MONTH}"), False), (year_last, day_first)):
        with warnings.catch_warnings(action="ignore"):  # about time zones that it does not know
            written = texts.filter(pa.array(chosen)).to_pylist()
            parsed = pd.to_datetime(written, format="mixed", dayfirst=first, utc=True, errors="coerce")
        dates[chosen] = parsed.tz_localize(None).where(parsed.year < 2262).as_unit("ns")
    column.refuse(np.isnat(dates)[codes], "is not a date, though the other round ids are")
    return dates[codes]


def _day_first(column: Column, texts: pa.Array, year_last: np.ndarray) -> bool:
    codes = column.distinct[0]
    big = r"(1[3-9]|[2-9]\d)\D.*"  # too big for a month
    day_leads, month_leads = year_last & matches(texts, big), year_last & matches(texts, r"\d+\D" + big)
    day_first = column.origin.options.day_first
    if day_first is None:
        dotted = matches(texts, r"\d\d?\..*").any()  # nobody writes 01.02.2024 for January
        day_first = bool(day_leads.any() or (dotted and not month_leads.any()))
        if not day_first and not month_leads.any():
            why = "could have the day or the month first; set the option day_first to true or false"
            column.refuse(year_last[codes], why)
    misfits, first = (month_leads, "day") if day_first else (day_leads, "month")
    column.refuse(misfits[codes], f"is not a date with the {first} first")
    return day_first


def _to_periods(texts: list[str]) -> np.ndarray | None:
    """When each begins, if all are times such as Jan 2024, Q1 2024, Monday or 9:00 AM."""
    try:
        texts = [_first_day(text.lower()) for text in _with_full_years(texts)]
        if not matches(pa.array(texts), _PERIOD).all():
            return None
        spelled = (re.sub(r"fy ?|(?<=tue)s\b|(?<=thu)rs?\b", "", text) for text in texts)
        spelled = (re.sub(r"(?<![:\d])(\d\d?)\.(\d\d)(?!\d)", r"\1:\2", text) for text in spelled)  # 9.30 am
        start = datetime(2024, 1, 1)  # for a time with no year: a Monday, in a leap year
        times = [parser.parse(text, default=start, ignoretz=True) for text in spelled]
    except (ValueError, OverflowError):  # the 30th of February, or an id that only looks like a time
        return None
    numbers = {tuple(map(int, re.findall(r"\d+", text))) for text in texts}  # it passes over some, as in May 1.2
    return np.array(times, "datetime64[us]") if len(set(times)) >= len(numbers) else None


def _with_full_years(texts: list[str]) -> list[str]:
    """Jan 24 may be a day. Years change less often than months, and spreadsheets write them as Jan-24."""
    if not matches(pa.array(texts), rf"({_MONTH}[ '/-]*|{_PART}[ '/-]+)(fy ?)?\d\d").all():
        return texts
    months, numbers = {text[:3].lower() for text in texts}, {text[-2:] for text in texts}
    is_day = max(numbers) <= "31" and len(numbers) >= len(months) + (" " not in texts[0] or "'" in texts[0])
    if is_day and re.match(_MONTH, texts[0].lower()):
        return texts
    return [re.sub(r"(?i)[ '/-]*(fy ?)?\d\d$", f" {datetime.strptime(text[-2:], '%y'):%Y}", text) for text in texts]


def _first_day(text: str) -> str:
    """Of a quarter, a half or a week, which dateutil does not know. Any other text stays as it is."""
    if not (found := re.fullmatch(rf"{_PART}[ ,'/-]*{_YEAR}", re.sub(rf"^{_YEAR}[ ,'/-]*(.*)", r"\2 \1", text))):
        return text
    months, part, year = {"q": 3, "h": 6}.get(found[1][0]), int(found[2]), int(found[3])
    return f"{date(year, 1 + months * (part - 1), 1) if months else date.fromisocalendar(year, part, 1):%d %b %Y}"
