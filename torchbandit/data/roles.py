"""Which column is the round, the arm, the reward or a cost, under the user's own names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchbandit.data.column import Column, column_name, folded, in_natural_order
from torchbandit.data.numbers import to_numbers
from torchbandit.data.options import ReadOptions, as_names
from torchbandit.data.sheet import Sheet, Source, read_sheet
from torchbandit.errors import InputError


@dataclass(frozen=True)
class Roles:
    """A sheet's columns under our names."""

    source: str
    rows: int
    columns: dict[str, Column]
    notes: list[str]  # on the file, and on the columns set aside

    @property
    def costs(self) -> dict[str, str]:
        """Each resource's column, in order of name. A bare `cost` is an outcome too, never a feature."""
        names = in_natural_order(name for name in self.columns if name.partition("_")[0] == "cost")
        costs = {name.removeprefix("cost_"): name for name in names}
        if len(costs) < len(names):
            raise InputError(f"{self.source}: columns 'cost' and 'cost_cost' name the same resource")
        return costs

    @property
    def features(self) -> dict[str, Column]:
        taken = {"round", "arm", "reward", *self.costs.values()}
        return {name: self.columns[name] for name in in_natural_order(self.columns) if name not in taken}

    def arms(self, rounds: np.ndarray | None = None) -> tuple[np.ndarray, list[str]]:
        """Each row's arm [rows], and the arms' names.

        Two names that look like one arm mistyped are refused, unless they meet in one of the `rounds` [rows].
        """
        column = self.columns["arm"].filled()
        codes, names = column.labels()
        if column.is_listed("arm", column.origin.options.categories):
            return codes, names
        seen: dict[str, int] = {}
        for arm, name in enumerate(names):
            twin = seen.setdefault(folded(name), arm)
            if twin == arm:
                continue
            if rounds is None or not np.isin(rounds[codes == arm], rounds[codes == twin]).any():
                rare, common = sorted((arm, twin), key=lambda code: (codes == code).sum())
                fix = "spell them alike, or list this column under categories if they are two arms"
                column.refuse(codes == rare, f"looks like the arm {names[common]!r}; {fix}")
        return codes, names

    def outcomes(self) -> np.ndarray:
        """The reward, then each cost: float64 [rows, 1 + resources]."""
        outcomes = []
        for name in ("reward", *self.costs.values()):
            column = self.columns[name].filled()
            values = to_numbers(column)
            column.refuse(np.isnan(values), "is not a number, and an outcome cannot be missing")
            if name != "reward":
                column.refuse(values < 0, "is a negative cost")
            outcomes.append(values)
        return np.stack(outcomes, -1)

    def describe(self, arms: int, rounds: str) -> list[str]:
        """A note for each column that has a role."""
        said = {"round": rounds, "arm": f"{arms:,} arms", "reward": "the reward"}
        said |= {name: f"the use of resource {resource!r}" for resource, name in self.costs.items()}
        headings = {name: column_name(self.columns[name].heading) for name in said if name in self.columns}
        return [f"{heading}: {said[name]}" for name, heading in headings.items()]


class Reader:
    """Reads the sheets of one call under the same names and options."""

    naming_option = "columns"  # what the user sets if a column has another heading

    def __init__(self, columns: Mapping[str, str] | None, ignore: Sequence[str], options: ReadOptions | None):
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must be a mapping such as {{'arm': 'model'}}, not {columns!r}")
        self._renamed = {column_name(ours): column_name(theirs) for ours, theirs in (columns or {}).items()}
        self._ignored = {column_name(name) for name in as_names(ignore)}
        self._options = options or ReadOptions()
        self._sheets: list[Sheet] = []

    def read(self, source: Source, argument: str, required: Sequence[str]) -> Roles:
        expected = {*required, *self._renamed.values()}
        sheet = read_sheet(source, argument, expected, self._options)
        self._sheets.append(sheet)
        present = {name for name, _ in sheet.columns}
        kept, notes = [], []
        for name, column in sheet.columns:
            if name in self._ignored:
                notes.append(f"{name}: left out, as asked")
            elif aliases := [ours for ours, theirs in self._renamed.items() if theirs == name]:
                kept += [(ours, column) for ours in aliases]
            elif self._renamed.get(name) in present:
                notes.append(f"{name}: left out, since {self._renamed[name]} takes its place")
            else:
                kept.append((name, column))
        columns = by_name(kept)
        for name in required:
            if name not in columns:
                wanted = self._renamed.get(name, name)
                if wanted in self._ignored:
                    raise InputError(f"ignore names {wanted!r}, which is needed as the {name}")
                hint = ", or use evaluate if it is a log of one arm a row" * (name == "round" and "arm" in required)
                raise InputError(
                    f"{sheet.name} has no column {wanted!r} to use as the {name}; "
                    f"it has {_headings([sheet])}. Name the right one with the option {self.naming_option}{hint}"
                )
        return Roles(sheet.name, sheet.rows, columns, sheet.notes + sorted(notes))

    def refuse_unknown_names(self) -> None:
        """A misspelt name would otherwise leave an outcome among the features."""
        present = {name for sheet in self._sheets for name, _ in sheet.columns}
        for option, names, known in (
            ("columns", self._renamed.values(), present),
            ("ignore", self._ignored, present),
            ("categories", self._options.categories, {*present, *self._renamed}),
            ("numbers", self._options.numbers, {*present, *self._renamed}),
        ):
            if unknown := sorted(name for name in names if column_name(name) not in known):
                sources = " and ".join(sheet.name for sheet in self._sheets)
                found = f"the columns of {sources} are {_headings(self._sheets)}"
                raise InputError(f"{option} names {unknown[0]!r}, but {found}")


def by_name(columns: Iterable[tuple[str, Column]]) -> dict[str, Column]:
    named: dict[str, Column] = {}
    for name, column in columns:
        if name in named:
            raise InputError(f"{column}: an earlier column is also called {named[name].heading!r}; rename one")
        named[name] = column
    return named


def _headings(sheets: list[Sheet]) -> str:
    headings = [repr(column.heading[:60]) for sheet in sheets for _, column in sheet.columns]
    return ", ".join(headings[:20]) + (", ..." if len(headings) > 20 else "")
