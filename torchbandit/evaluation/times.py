"""When a log's rows were played, as far as a column or their order tells."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.headings import PERHAPS_TIME, TIME
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.rounds import looks_like_dates, sort_times, undated
from torchbandit.errors import InputError

_OF_AN_OUTCOME = r"(.*_)?(order|purchas|conver|last|updat|modif|clos|end|churn|cancel|paid|pay|click|open|redee).*"
_YEAR_1973 = 1e8  # in Unix time
_MOST_EMPTY = 0.4  # of any arm's rows: the day on which a coupon was sent is there for one arm alone
_SAMPLE = 2000  # rows
_FEWEST_EVENTS = 10
_LEAST_SHARE = 0.05  # of the rows, that must have had no event
_TELLING = 0.93  # an area under the ROC curve that no time of a play reaches
_LONE_ROWS = 0.15  # of the runs. With independent draws about half are of one row, whatever the arms' shares
_FEW_TURNS = 0.1  # of what a shuffled file has


class Time(NamedTuple):
    column: Column | None  # None for the file's own order
    ranks: np.ndarray  # [rows], from 0, and equal for the same moment
    undated: np.ndarray  # bool [rows]
    doubtful: bool = False  # whether it may be the time of an outcome
    sparse: bool = False  # whether to go by its dated rows alone, since the arm or the outcome may decide who has one
    ignored: bool = False  # whether the user has listed it so

    @property
    def is_trusted(self) -> bool:
        return not (self.doubtful or self.sparse)

    @property
    def order(self) -> np.ndarray:
        """The rows in time. Those of one moment are shuffled, since the file may sort them by arm."""
        shuffled = np.random.default_rng(0).permutation(len(self.ranks))
        return shuffled[self.ranks[shuffled].argsort(kind="stable")]


def stretches_of(ranks: np.ndarray, count: int) -> np.ndarray:
    """Each row's [rows], of at most `count` with like numbers of rows. A moment stays whole."""
    return np.sort(ranks).searchsorted(ranks) * count // len(ranks)


def find_times(columns: Mapping[str, Column], ignored: Collection[str], log: Log) -> list[Time]:
    """The columns that tell the time, and last the file's order, unless it is plainly sorted by something else."""
    times, rewards, events = [], log.outcomes[:, 0], events_of(log)
    for name, column in columns.items():
        if not _tells_time(name, column):
            continue
        ranks, gaps, declared = _ranks(column), undated(column), name == "round"
        empty = (np.bincount(log.played, gaps) / np.bincount(log.played)).max() * (not declared)
        telling = not declared and separates(ranks, events)
        doubtful = telling or bool(re.fullmatch(_OF_AN_OUTCOME, name))
        if not ((doubtful and name in ignored) or (telling and empty > _MOST_EMPTY)):
            times.append(Time(column, ranks, gaps, doubtful, empty > _MOST_EMPTY * (not doubtful), name in ignored))
    by_arm = not all(time.sparse for time in times) and is_in_runs(log.played)
    if not (by_arm or is_sorted(rewards) or is_sorted(events) or separates(np.arange(len(events)), events)):
        times.append(Time(None, np.arange(len(rewards)), np.zeros(len(rewards), bool)))
    return times


def events_of(log: Log) -> np.ndarray:
    """Bool [rows], those with a click or a purchase. None has, unless many rewards are plainly for nothing."""
    rewards = log.outcomes[:, 0]
    events = rewards > 0 if rewards.max() > 0 else rewards < 0
    nothing = rewards[~events]  # 0, or less the few costs that a play can have
    return events & (len(nothing) - len(np.unique(nothing)) > max(0.8 * len(nothing), _LEAST_SHARE * len(rewards)))


def separates(values: np.ndarray, events: np.ndarray) -> bool:
    """Whether `values` [rows] all but tell which rows had `events`, by the area under the ROC curve."""
    if events.sum() < _FEWEST_EVENTS:
        return False
    others = np.sort(values[~events])
    area = (others.searchsorted(values[events]) + others.searchsorted(values[events], "right")).mean() / 2 / len(others)
    return bool(max(area, 1 - area) > _TELLING)


def is_in_runs(played: np.ndarray) -> bool:
    """Whether the arms [rows] come in runs, as in a sorted file. Even a steep ramp-up has many runs of one row."""
    lengths = np.diff(np.flatnonzero(np.diff(played, prepend=-1, append=-1)))
    return bool(len(lengths) <= 2 * (played.max() + 1) or (lengths == 1).mean() < _LONE_ROWS)


def is_sorted(values: np.ndarray) -> bool:
    """Whether `values` [rows] rise or fall in a few long stretches."""

    def turns(sequence: np.ndarray) -> int:
        return int(min((sequence[1:] > sequence[:-1]).sum(), (sequence[1:] < sequence[:-1]).sum()))

    return turns(values) < _FEW_TURNS * turns(np.random.default_rng(0).permutation(values))


def _tells_time(name: str, column: Column) -> bool:
    rows = np.arange(0, len(column), len(column) // _SAMPLE + 1)
    if not len(dated := rows[~undated(column.take(rows))]):
        return False
    if re.fullmatch(TIME, name) or looks_like_dates(column.take(dated)):
        return True
    if not re.fullmatch(PERHAPS_TIME, name) or not looks_numeric(column):
        return False
    try:
        return bool(np.nanmin(values := to_numbers(column)) > _YEAR_1973 or (np.diff(values) >= 0).all())
    except InputError:  # an ignored column may hold anything
        return False


def _ranks(column: Column) -> np.ndarray:
    """A row with no date comes last."""
    try:
        ranks = sort_times(column)
    except InputError:  # dates that could be read in two ways still tell the days apart
        ranks = np.where(undated(column), -1, column.labels()[0])
    return np.where(ranks < 0, ranks.max() + 1, ranks)
