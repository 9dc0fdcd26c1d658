"""The numeric keys that an experiment varied, and the slope of a metric along one."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbandit.experiments.output.comparison import interval

_SIZES = ("horizon", "arms", "features", "clusters")  # regret has a rate of growth in these


class Sweep(NamedTuple):
    """One key's axis.

    Attributes:
        key: its short name, such as `horizon` or `thompson.oracle.scale`.
        facets: by title, rows of the results in which nothing else varies. `place` is the key's value, or NaN for a
            learner that has no such key. `line` names the learners that differ in the key alone.
    """

    key: str
    facets: dict[str, pd.DataFrame]

    @property
    def places(self) -> np.ndarray:
        return np.unique(np.concatenate([rows["place"].dropna() for rows in self.facets.values()]))

    @property
    def has_slopes(self) -> bool:
        return self.key in _SIZES and self.is_logarithmic

    @property
    def is_logarithmic(self) -> bool:
        """Whether logarithms space its values more evenly. The horizon's always are, as a rate of growth is a slope."""
        if (places := self.places)[0] <= 0:
            return False
        plain, logarithmic = (np.diff(each).min() / np.ptp(each) for each in (places, np.log(places)))
        return self.key == "horizon" or bool(logarithmic > 1.01 * plain)


def find(results: pd.DataFrame) -> list[Sweep]:
    """A sweep for each key that takes two numbers or more while all others stay."""
    environments = [column for column in results if column.partition(".")[0] == "environment"]
    sweeps = [_of_the_environment(results, column, environments) for column in environments]
    sweeps += [_of_a_learner(results, column) for column in results if column.startswith("learners.")]
    return [sweep for sweep in sweeps if sweep.facets]


def by_run(rows: pd.DataFrame, metric: str) -> pd.DataFrame:
    """One line's values, [places, runs]."""
    return rows.groupby(["place", "run"])[metric].mean().unstack().dropna(how="all")


def slope(values: pd.DataFrame) -> tuple[float, float]:
    """The least-squares slope of log mean against log place, and the half-width of its 95% interval.

    A run has one seed at every place, so the interval is the jackknife's, which leaves out a whole run at a time.
    """

    def fitted(table: np.ndarray) -> float:
        means = table.mean(1)
        usable = len(means) > 1 and (means > 0).all() and np.isfinite(means).all()
        return np.polyfit(np.log(values.index.to_numpy(float)), np.log(means), 1)[0] if usable else np.nan

    table, runs = values.to_numpy(float), values.shape[1]
    if runs < 2:
        return fitted(table), np.nan
    without_one = np.array([fitted(np.delete(table, run, 1)) for run in range(runs)])
    return fitted(table), np.nan if np.isnan(without_one).any() else (runs - 1) * interval(without_one)[1]


def slopes(sweeps: list[Sweep]) -> pd.DataFrame:
    """A row for each line of regret along a sweep that has slopes."""
    found = [
        (line, title, sweep.key, values.index[0], values.index[-1], *slope(values))
        for sweep in sweeps
        if sweep.has_slopes
        for title, rows in sweep.facets.items()
        for line, own in rows.dropna(subset="place").groupby("line", sort=False)
        if len(values := by_run(own, "regret"))
    ]
    columns = ["learner", "setting", "key", "first", "last", "slope", "slope_margin"]
    return pd.DataFrame(found, columns=columns).dropna(subset="slope")


def _of_the_environment(results: pd.DataFrame, column: str, keys: list[str]) -> Sweep:
    rows = results.assign(place=_numbers(results[column]), line=results["learner"]).dropna(subset="place")
    others = [key for key in keys if key != column]
    groups = [group for _, group in rows.groupby(others, sort=False, dropna=False)] if others else [rows]
    groups = [group for group in groups if group["place"].nunique() > 1]
    varying = [key for key in others if len({str(group[key].iloc[0]) for group in groups}) > 1]
    return Sweep(_short(column), {_title(group.iloc[0][varying]): group for group in groups})


def _of_a_learner(results: pd.DataFrame, column: str) -> Sweep:
    # A variant's name spells the key without its learner, whose own name may have dots.
    pieces = column.split(".")
    key = "|".join(re.escape(".".join(pieces[first:])) for first in range(2, len(pieces)))
    spelled = rf"(?:^|(?<=\()|, )(?:{key})=[^,)]*"
    lines = results["learner"].map(lambda name: _tidied(re.sub(spelled, "", name, count=1)))
    places = _numbers(results[column])
    rows = results.assign(place=places, line=lines.where(places.notna(), results["learner"]))
    facets = {str(name): own for name, own in rows.groupby("setting", sort=False) if own["place"].nunique() > 1}
    return Sweep(_short(column), facets)


def _tidied(name: str) -> str:
    return name.replace("(, ", "(").removeprefix(", ").removesuffix(" ()")


def _numbers(values: pd.Series) -> pd.Series:
    """NaN for what is no number, such as None or True."""
    return pd.to_numeric(values.astype(str), errors="coerce").astype(float)


def _short(column: str) -> str:
    return column.partition(".")[2]


def _title(values: pd.Series) -> str:
    texts = {_short(key): f"{value:.12g}" if isinstance(value, float) else value for key, value in values.items()}
    return ", ".join(str(text) if key in ("", "scenario") else f"{key}={text}" for key, text in texts.items())
