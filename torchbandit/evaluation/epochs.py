"""The epochs of a log, between which the arms' shares changed, as in a ramp-up."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, xlogy

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.errors import InputError
from torchbandit.evaluation.times import Time, is_in_runs, is_sorted, stretches_of

_STRETCHES, _FEW_STRETCHES = 512, 8  # of time, between which a change of the shares or of the rewards is looked for
_ROWS_FOR_A_LEVEL = 100
_BY_LUCK, _SURELY_NOT = 1e-2, 1e-5
_MOST_BALANCING = 20
_HARMLESS = 0.1  # undated rows, times the root of all rows: so few cannot move a total by much of its error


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
        return np.unique(self.numbers * count + stretches_of(trusted[0].ranks, count), return_inverse=True)[1]

    def balancing(self, played: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Factors [rows] that even out each arm's share, so that no model takes a good week for an arm's effect."""
        overall, own = np.bincount(played, weights) / weights.sum(), self.shares(played, weights)[self.numbers, played]
        return (
            overall[played] / np.maximum(own, overall[played] / _MOST_BALANCING) if self.along else np.ones(len(played))
        )


def find_epochs(times: list[Time], played: np.ndarray, weights: np.ndarray, draws: np.ndarray) -> Epochs:
    """Along the time that best explains the arms of the rows `draws`."""
    best, most = Epochs(np.zeros(len(played), int)), 0.0
    kish = weights[draws] * weights[draws].sum() / (weights[draws] @ weights[draws] or 1)
    for time in sorted(times, key=lambda time: time.doubtful):
        if not time.column and is_in_runs(played):
            continue
        stretches = time.ranks if time.ranks.max() < _STRETCHES else stretches_of(time.ranks, _STRETCHES)
        counted = kish * ~time.undated[draws] if time.sparse else kish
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
    if not (time and time.column) or weights @ (empty := time.undated) <= _HARMLESS * np.linalg.norm(weights):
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


def refuse_hidden_ramp_ups(times: list[Time], log: Log) -> None:
    """If the hold-out has no dates, as where the date is that of a coupon, its share cannot be followed."""
    if any(time.column and time.is_trusted for time in times):
        return
    for time in times:
        if not time.column or time.ignored or time.doubtful:
            continue
        dated = ~time.undated
        in_order = times[-1].column is None and is_sorted(time.ranks[dated])  # so the file's order serves
        if in_order or np.bincount(log.played, dated).all():
            continue
        rewards, arms = log.outcomes[dated, 0], log.played[dated]
        errors = rewards - (np.bincount(arms, rewards) / np.bincount(arms).clip(min=1))[arms]
        stretches = stretches_of(time.ranks[dated], _FEW_STRETCHES)
        shifts = np.bincount(stretches, errors) ** 2 / np.bincount(stretches).clip(min=1)
        if shifts.sum() > chdtri(_FEW_STRETCHES, _SURELY_NOT) * errors.var():
            raise InputError(
                f"{time.column}: the rewards change with it, and an arm has no dates, so a ramp-up could pass for a "
                "gain. Fill in its dates, or if the arms' shares never changed, list the column under ignore"
            )


def counts_by_arm(groups: np.ndarray, played: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights` for each of `groups` and each arm: all [rows] -> [groups, arms]."""
    shape = groups.max() + 1, played.max() + 1
    return np.bincount(groups * shape[1] + played, weights, shape[0] * shape[1]).reshape(shape)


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
