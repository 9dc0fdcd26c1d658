"""The tables of an output folder, cut down to the learners that a report shows."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from torchbandit.errors import InputError
from torchbandit.experiments.output import hindsight, tables
from torchbandit.experiments.output.comparison import compare
from torchbandit.experiments.planning.specs import advice


class Saved:
    """Reads the CSV files alone.

    Args:
        learners: those to keep, in this order; all if not given.

    Attributes:
        everyone: the learners of the folder, kept or not.
        settings: how many the folder has.
    """

    def __init__(self, folder: Path, learners: Sequence[str] | None) -> None:
        results = tables.read(folder / "results.csv", "run", "reward", "regret", "share_of_optimum", "no_op_rate")
        curves = tables.read(folder / "curves.csv", "run", "round", "regret", "unassigned", "clusters")
        groups = tables.read(folder / "groups.csv", "run", "arm", "cluster", "true_cluster")
        cells = [set(zip(frame["setting"], frame["learner"], strict=True)) for frame in (results, curves, groups)]
        if not cells[0] == cells[1] == cells[2]:
            raise InputError(f"results.csv, curves.csv and groups.csv in {folder} do not have the same learners")
        if curves.duplicated(["setting", "learner", "run", "round"]).any():
            raise InputError(f"{folder / 'curves.csv'} is damaged: it has a round of one run twice")
        if (groups.groupby(["setting", "learner", "run"]).size().groupby("setting").nunique() > 1).any():
            raise InputError(f"{folder / 'groups.csv'} is damaged: its runs do not have the same number of arms")
        self.folder, self.everyone = folder, list(results["learner"].unique())
        self.settings = results["setting"].nunique()
        for name in learners or ():
            if name not in self.everyone:
                raise InputError(f"{folder} has no learner {name!r}; {advice(name, self.everyone)}")
        self._learners = list(dict.fromkeys(learners or ()))
        self.results, self.curves, self.groups = map(self._kept, (results, curves, groups))

    @cached_property
    def hindsight(self) -> pd.DataFrame | None:
        return hindsight.read(self.folder)

    @cached_property
    def skipped(self) -> pd.DataFrame:
        path = self.folder / "skipped.csv"
        return self._kept(tables.read(path, "reason") if path.exists() else tables.skipped([]))

    def compared(self, reference: str | None, metric: str, *, with_hindsight: bool = False) -> pd.DataFrame:
        """The rows of `compare` for the cells that have the `metric`, and for the fixed policies if they do."""
        rows = self.results
        if metric in rows and (rows := rows[_has(rows, metric)]).empty:
            raise InputError(f"none of the learners shown has a value for {metric!r}")
        if with_hindsight and (fixed := self.hindsight) is not None and metric in fixed:
            wanted = fixed["setting"].isin(rows["setting"]) & ~fixed["learner"].isin(self.everyone)
            rows = pd.concat([rows, fixed[wanted]], ignore_index=True)
        return compare(rows, reference, metric)

    def _kept(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self._learners:
            return frame
        places = {name: place for place, name in enumerate(self._learners)}
        order = pd.DataFrame({"setting": frame["setting"].factorize()[0], "learner": frame["learner"].map(places)})
        return frame.loc[order.dropna().sort_values(["setting", "learner"], kind="stable").index]


def _has(results: pd.DataFrame, metric: str) -> pd.Series:
    """Whether each row's cell has a value in some run."""
    return results[metric].notna().groupby([results["setting"], results["learner"]]).transform("any")
