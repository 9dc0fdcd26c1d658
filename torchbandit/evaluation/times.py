"""When a log's rows were played, and the epochs between which the arms' shares changed."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, xlogy

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.headings import PERHAPS_TIME, TIME
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.rounds import looks_like_dates, sort_times, undated
from torchbandit.errors import InputError

_OF_AN_OUTCOME = r"(.*_)?(order|purchas|conver|last|updat|modif|clos|end|churn|cancel|paid|pay|click|open|redee).*"
_YEAR_1973 = 1e8  # in Unix time
_MOST_EMPTY = 0.4  # of any arm's rows: the day on which a coupon was sent is there for one arm alone
_HARMLESS = 0.1  # undated rows, times the root of all rows: so few cannot move a total by much of its error
_SAMPLE, _FEWEST_TIES = 2000, 10  # rows
_STRETCHES = 512  # of time, between which a change is looked for
_ROWS_FOR_A_LEVEL = 100
_BY_LUCK, _SURELY_NOT = 1e-2, 1e-5
_MOST_BALANCING = 20
_LONE_ROWS = 0.15  # of the runs. With independent draws about half are of one row, whatever the arms' shares
_FEW_TURNS = 0.1  # of what a shuffled file has


class Time(NamedTuple):
    column: Column | None  # None for the file's own order
    ranks: np.ndarray  # [rows], from 0, and equal for the same moment
    doubtful: bool = False  # whether it may be the time of an outcome
    sparse: bool = False  # whether to go by its dated rows alone, since the arm or the outcome may decide who has one

    @property
    def is_trusted(self) -> bool:
        return not (self.doubtful or self.sparse)

    @property
    def order(self) -> np.ndarray:
        """The rows in time. Those of one moment are shuffled, since the file may sort them by arm."""
        shuffled = np.random.default_rng(0).permutation(len(self.ranks))
        return shuffled[self.ranks[shuffled].argsort(kind="stable")]

    def stretches(self, count: int) -> np.ndarray:
        """Each row's [rows], of at most `count` with like numbers of rows. A moment stays whole."""
        return np.sort(self.ranks).searchsorted(self.ranks) * count // len(self.ranks)


class Epochs(NamedTuple):
    """Stretches of time, within each of which the arms' shares hold still."""

    numbers: np.ndarray  # [rows], from 0
    time: Time | None = None  # along which they lie, if there are several

    @property
    def along(self) -> str | None:
        return self.time and (repr(self.time.column.heading) if self.time.column else "the order of the rows")

    def shares(self, played: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[epochs, arms]."""
        table = counts_by_arm(self.numbers, played, weights)
        return table / table.sum(1, keepdims=True).clip(min=1e-300)

    def divided(self, times: list[Time], played: np.ndarray) -> np.ndarray:
        """Each row's stretch [rows]: its epoch, cut further along the first of the `times` if the arms mix there."""
        trusted = [time for time in times if time.is_trusted]
        if not trusted or is_in_runs(played[trusted[0].order]):
            return self.numbers
        count = min(len(self.numbers) // _ROWS_FOR_A_LEVEL + 1, _STRETCHES)
        return np.unique(self.numbers * count + trusted[0].stretches(count), return_inverse=True)[1]

    def balancing(self, played: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Factors [rows] that even out each arm's share, so that no model takes a good week for an arm's effect."""
        overall, own = np.bincount(played, weights) / weights.sum(), self.shares(played, weights)[self.numbers, played]
        return (
            overall[played] / np.maximum(own, overall[played] / _MOST_BALANCING) if self.along else np.ones(len(played))
        )


def find_times(columns: Mapping[str, Column], ignored: Collection[str], log: Log) -> list[Time]:
    """The columns that tell the time, and last the file's order, unless it is plainly sorted by something else."""
    times, rewards = [], log.outcomes[:, 0]
    for name, column in columns.items():
        doubtful = bool(re.fullmatch(_OF_AN_OUTCOME, name))
        if (doubtful and name in ignored) or not _tells_time(name, column):
            continue
        if not marks_an_outcome(empty := undated(column) & (name != "round"), log):
            most = (np.bincount(log.played, empty) / np.bincount(log.played)).max()
            times.append(Time(column, _ranks(column), doubtful, most > _MOST_EMPTY * (not doubtful)))
    by_arm = not all(time.sparse for time in times) and is_in_runs(log.played)
    if not (by_arm or _is_sorted(rewards) or _is_sorted(rewards != 0)):
        times.append(Time(None, np.arange(len(rewards))))
    return times


def marks_an_outcome(empty: np.ndarray, log: Log) -> bool:
    """Whether the rows in which a column is `empty`, bool [rows], are those in which nothing happened."""
    least = np.full(len(log.arms), np.inf)  # a reward may be less the arm's cost
    np.minimum.at(least, log.played[empty], log.outcomes[empty, 0])
    nothing = log.outcomes[:, 0] == least[log.played]
    return bool(empty.sum() >= _FEWEST_TIES and nothing[empty].all() and nothing[~empty].mean() < 0.5)


def is_in_runs(played: np.ndarray) -> bool:
    """Whether the arms [rows] come in runs, as in a sorted file. Even a steep ramp-up has many runs of one row."""
    lengths = np.diff(np.flatnonzero(np.diff(played, prepend=-1, append=-1)))
    return bool(len(lengths) <= 2 * (played.max() + 1) or (lengths == 1).mean() < _LONE_ROWS)


def _is_sorted(values: np.ndarray) -> bool:
    """Whether `values` [rows] rise or fall in a few long stretches."""

    def turns(sequence: np.ndarray) -> int:
        return int(min((sequence[1:] > sequence[:-1]).sum(), (sequence[1:] < sequence[:-1]).sum()))

    return turns(values) < _FEW_TURNS * turns(np.random.default_rng(0).permutation(values))


def find_epochs(times: list[Time], played: np.ndarray, weights: np.ndarray, draws: np.ndarray) -> Epochs:
    """Along the time that best explains the arms of the rows `draws`."""
    best, most = Epochs(np.zeros(len(played), int)), 0.0
    kish = weights[draws] * weights[draws].sum() / (weights[draws] @ weights[draws] or 1)
    for time in sorted(times, key=lambda time: time.doubtful):
        if not time.column and is_in_runs(played):
            continue
        stretches = time.ranks if time.ranks.max() < _STRETCHES else time.stretches(_STRETCHES)
        counted = kish * ~undated(time.column)[draws] if time.column and time.sparse else kish
        table = counts_by_arm(stretches[draws], played[draws], counted)
        starts, evidence = _change_points(table, _BY_LUCK if time.column and not time.doubtful else _SURELY_NOT)
        if evidence > (2 if time.doubtful else 1) * most:
            if time.doubtful:
                raise InputError(_may_be_an_outcome(time.column))
            best, most = Epochs(starts.searchsorted(stretches, "right") - 1, time), evidence
    return best


def without_undated(
    epochs: Epochs, log: Log, weights: np.ndarray, draws: np.ndarray
) -> tuple[Epochs, np.ndarray, list[str]]:
    """A row with no date could be of any epoch, so its weight goes to the others. Also gives a sentence on that."""
    time, total = epochs.time, weights.sum()
    if not (time and time.column) or weights @ (empty := undated(time.column)) <= _HARMLESS * np.linalg.norm(weights):
        return epochs, weights, []
    kept = weights * ~empty * (total / (weights @ ~empty or 1))
    if not (dated := find_epochs([time], log.played, kept, draws)).time:
        return epochs, weights, []  # the shares change only between the rows with a date and those without
    values, contrast = np.hstack([log.outcomes, log.contexts]), weights * empty * (total / (weights @ empty)) - kept
    gaps = (contrast @ (values - values[0])) ** 2 / (contrast @ contrast)
    unlike = (gaps > chdtri(1, _SURELY_NOT / len(gaps)) * values.var(0)).any()
    time.column.refuse(
        empty & (unlike or not np.bincount(log.played, kept).all()),
        "is no date. The arms' shares change with this column, and the rows that have a date are too unlike the others "
        "to stand for them. Fill it in or remove those rows, or if it is not the time of the play, remove the column",
    )
    # Calibration weighting: the least change that keeps the log's own totals.
    outcomes = log.outcomes - kept @ log.outcomes / total
    kept *= (1 + outcomes @ np.linalg.lstsq((kept * outcomes.T) @ outcomes, weights @ outcomes)[0]).clip(min=0)
    return dated, kept, [f"Rows that lack it ({empty.sum():,}) cannot be placed, so the others stand for them."]


def _may_be_an_outcome(column: Column | None) -> str:
    heading = column and column.heading
    return (
        f"{column}: the arms' shares change with it. If it is known at the play, name it with the option columns, "
        f"as in round={heading}. If it is the time of an outcome, list it under ignore"
    )


def _change_points(table: np.ndarray, level: float) -> tuple[np.ndarray, float]:
    """Optimal partitioning of the counts `table` [stretches, arms]: where each epoch starts, and the deviance saved.

    Each change must save the deviance that a test at `level` asks for, over all the places where it could be.
    """
    totals = np.vstack([np.zeros(table.shape[1]), table.cumsum(0)])
    freedom, least, starts = max(table.shape[1] - 1, 1), np.zeros(len(totals)), [[0]]
    penalty = chdtri(freedom, level / len(table)) + freedom / 4  # the deviance of small counts runs that much higher
    for stop in range(1, len(totals)):
        counts = (totals[stop] - totals[:stop]).clip(min=0)
        deviances = 2 * (xlogy(counts.sum(1), counts.sum(1)) - xlogy(counts, counts).sum(1))
        start = int((costs := least[:stop] + deviances + penalty).argmin())
        least[stop] = costs[start]
        starts.append([*starts[start], start] if start else [0])
    return np.array(starts[-1]), float(costs[0] - least[-1])


def counts_by_arm(groups: np.ndarray, played: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights` for each of `groups` and each arm: all [rows] -> [groups, arms]."""
    shape = groups.max() + 1, played.max() + 1
    return np.bincount(groups * shape[1] + played, weights, shape[0] * shape[1]).reshape(shape)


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
