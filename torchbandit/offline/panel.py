"""A log as a panel: its complete rows, by arm and then by time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.headings import PERHAPS_TIME, TIME
from torchbandit.data.rounds import looks_like_dates, sort_times, undated
from torchbandit.errors import InputError
from torchbandit.offline.regression import within
from torchbandit.offline.serial import Timing

_CALENDAR = ("year", "quarter", "month", "week", "day", "hour")
_ENOUGH = 50  # plays of an arm, with which it matters little that most rows are lost
_CLEARLY = 3.0  # standard errors of a correlation


class Order(NamedTuple):
    rows: np.ndarray  # [plays], of the log, by arm and then by time
    timing: Timing
    source: str  # what gave the order, in words


def complete_rows(log: Log) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows with no number missing, bool [rows]; the features that flag one, bool [features]; and the log's notes.

    A value that stood in for a missing one would bias the slopes, and by another amount in each arm.
    """
    names = log.encoder.names
    flags = {name: f"{name} is missing" for name in log.encoder.columns if f"{name} is missing" in names}
    empty = {name: log.contexts[:, names.index(flag)] > 0 for name, flag in flags.items()}
    is_flag = np.isin(names, list(flags.values()))
    complete = log.contexts[:, is_flag].sum(1) == 0
    if complete.all():
        return complete, is_flag, log.notes

    plays = np.bincount(log.played[complete], minlength=len(log.arms))
    if complete.mean() < 0.5 and np.median(plays) < _ENOUGH:
        emptiest = sorted(empty, key=lambda name: -empty[name].sum())
        counts = ", ".join(f"{name!r} is empty in {empty[name].sum():,}" for name in emptiest)
        raise InputError(
            f"only {complete.sum():,} of {len(complete):,} rows have every number, too few to compare the arms: "
            f"{counts}; fill the cells, or leave a column out with the option ignore, as in --ignore {emptiest[0]}"
        )
    notes = [re.sub(r"flagged and given the me(di)?an", "whose rows are left out", note) for note in log.notes]
    note = f"{(~complete).sum():,} of {len(complete):,} rows are left out for an empty cell in {', '.join(empty)}"
    if not plays.all():
        note += f", among them every row of {(plays == 0).sum():,} of the arms"
    return complete, is_flag, [*notes, f"{note}; to keep the rows, ignore the column"]


def in_time(log: Log, complete: np.ndarray) -> Order:
    """The `complete` [rows] in the order of a column that tells the time, or else in the file's.

    A name can mislead: `time` may be a duration, and `date` a birthday. So an order gives way to a later one in
    which consecutive residuals are clearly more alike.
    """
    places = np.arange(len(log.played))
    if shuffled := _sorted_by_an_outcome(log):  # which would pass for persistence
        places = np.random.default_rng(0).permutation(places)
    in_file = pd.Series(places).groupby(log.played).rank().to_numpy()
    clocks = [*_clocks(log), ("chance, since the rows are sorted by an outcome" if shuffled else "the rows", in_file)]
    orders = []
    for source, times in clocks:
        rows = np.lexsort((places, times, log.played))
        rows = rows[complete[rows]]
        is_panel = times is not in_file and _is_panel(times[rows], log.played[rows])
        orders.append(Order(rows, Timing(_gaps(times[rows], log.played[rows]), is_panel), source))
    if len(orders) == 1 or complete.sum() < 2:
        return orders[0]

    contexts, outcomes = (within(values[complete], log.played[complete]) for values in (log.contexts, log.outcomes))
    ranks = np.zeros_like(log.outcomes)
    ranks[complete] = pd.DataFrame(outcomes - contexts @ np.linalg.lstsq(contexts, outcomes)[0]).rank(pct=True)
    # Evenly spread ranks have the variance 1 / 12, and half a squared difference is that times 1 - correlation.
    roughness = np.array([6 * np.square(np.diff(ranks[order.rows], axis=0)).mean(0) for order in orders])
    shortfall = (roughness - roughness.min(0)).max(1) * np.sqrt(len(outcomes))
    return orders[shortfall.clip(min=_CLEARLY).argmin()]


def _clocks(log: Log) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the times [rows] of whatever could give the order, the likeliest first."""
    named = sorted(log.columns.items(), key=lambda item: item[0] != "round")
    found = [
        (name, times)
        for name, column in named
        if name != "arm" and (re.fullmatch(f"{TIME}|{PERHAPS_TIME}", name) or looks_like_dates(column))
        for times in _times(column)
    ]
    if len(parts := [name for name in _CALENDAR if name in dict(found)]) > 1 and "round" not in log.columns:
        together = np.unique(np.column_stack([dict(found)[name] for name in parts]), axis=0, return_inverse=True)[1]
        yield " and ".join(parts), together.astype(float)
    yield from found


def _times(column: Column) -> Iterator[np.ndarray]:
    """Each row's period [rows], NaN where the cell is empty, for each way in which the column can be read."""
    origin, given = column.origin, column.origin.options.day_first
    ways = [False, True] if given is None and looks_like_dates(column) else [given]
    for day_first in ways if undated(column).mean() < 0.5 else ():
        with suppress(InputError):
            options = replace(origin.options, day_first=day_first)
            times = sort_times(replace(column, origin=replace(origin, options=options)))
            yield np.where(times < 0, np.nan, times)


def _gaps(times: np.ndarray, played: np.ndarray) -> np.ndarray:
    """In units of a short step, since arms may take turns on a finer clock. Plays at one time count as consecutive."""
    steps = np.where(np.diff(played, prepend=-1) == 0, np.diff(times, prepend=0), np.nan)
    period = np.quantile(steps[steps > 0], 0.25, method="lower") if (steps > 0).any() else 1
    return np.where(np.isnan(steps), np.inf, (steps / period).round().clip(min=1))


def _is_panel(times: np.ndarray, played: np.ndarray) -> bool:
    """Whether arms mostly have one row for a period, and share it with other arms."""
    rows = pd.DataFrame({"time": times, "arm": played}).dropna()
    return bool(rows.duplicated("time", keep=False).mean() > 0.5 > rows.duplicated(keep=False).mean())


def _sorted_by_an_outcome(log: Log) -> bool:
    changes = pd.DataFrame(log.outcomes).groupby(log.played).diff()
    return bool(((changes > 0).any() != (changes < 0).any()).any())
