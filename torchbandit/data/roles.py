"""Which column is the round, the arm, the reward or a cost, under the user's own names."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchbandit.data.column import Column, as_mask, column_name, folded, in_natural_order
from torchbandit.data.features import as_level
from torchbandit.data.headings import is_cost, is_per_play, is_ratio, names_a_cost, our_name
from torchbandit.data.numbers import holds_numbers, to_numbers
from torchbandit.data.options import ReadOptions, as_names, checked_options
from torchbandit.data.sheet import Sheet, Source, read_sheet
from torchbandit.data.summaries import refuse_second_headers, refuse_summaries
from torchbandit.data.units import words_of
from torchbandit.errors import InputError

_INVISIBLE = re.compile("[\0\u00ad\u200b-\u200f\u2060\ufeff]")  # from a web page, or a fixed-width export


@dataclass(frozen=True)
class Roles:
    """A sheet's columns under our names."""

    source: str
    rows: int
    columns: dict[str, Column]
    notes: list[str]  # on the file, and on the columns set aside
    first: Column | None = None  # the leftmost
    ignored: dict[str, Column] = field(default_factory=dict)
    named: Collection[str] = ()  # our names that hold whatever their columns' headings say
    positions: np.ndarray = field(kw_only=True)  # int [rows]: each row's place from 0 among the file's rows of data

    @property
    def costs(self) -> dict[str, str]:
        """Each resource's column, in order of name."""
        names = in_natural_order(filter(is_cost, self.columns))
        names = [name for name in names if name in self.named or not is_ratio(self.columns[name].heading)]
        costs = {name.removeprefix("cost_"): name for name in names}
        if len(costs) < len(names):
            raise InputError(f"{self.source}: columns 'cost' and 'cost_cost' name the same resource")
        return costs

    @property
    def features(self) -> dict[str, Column]:
        taken = {"round", "arm", "reward", *self.costs.values()}
        return {name: self.columns[name] for name in in_natural_order(self.columns) if name not in taken}

    def with_all_costs(
        self, kept: Collection[str] = (), known_before: Callable[[Column], bool] | None = None
    ) -> "Roles":
        """With no cost among the features. A plain one is a resource, and any other is left out.

        Those `kept` stay features. So does one that is not plain, if it must have been `known_before` the play.
        """
        columns, notes, named, found = dict(self.columns), [], set(self.named), {}
        for name, column in self.features.items():
            heading = column.heading if column_name(column.heading) == name else name  # the user's name for it counts
            if names_a_cost(heading) and name not in kept and not column.is_overruled(name) and holds_numbers(column):
                found[name] = heading
        has_an_amount = self.costs or not all(map(is_ratio, found.values()))
        for name, heading in found.items():
            ours = our_name(heading)
            derived = has_an_amount if is_per_play(heading) else self.costs and "total" in words_of(heading)
            if ours and (ours == name or ours not in columns) and not derived:
                columns[ours] = columns.pop(name)
                named.add(ours)
            elif not (known_before and known_before(columns[name])):
                del columns[name]
                notes.append(
                    f"{name}: left out, {'a ratio of ' * is_ratio(heading)}a cost by its name; make it a resource with "
                    f"the option columns, as in cost_usd={name}, or list it under numbers if it is known before a play"
                )
        return replace(self, columns=columns, notes=self.notes + notes, named=named)

    def arms(self, rounds: np.ndarray | None = None) -> tuple[np.ndarray, list[str]]:
        """Each row's arm [rows], and the arms' names.

        Two names that look like one arm mistyped are refused, unless they meet in one of the `rounds` [rows].
        """
        column = self.columns["arm"].naming()
        codes, names = column.labels()
        if column.is_listed("arm", column.origin.options.categories):
            return codes, names
        seen: dict[str, int] = {}
        for arm, name in enumerate(names):
            twin = seen.setdefault(folded(as_level(_INVISIBLE.sub("", name))), arm)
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
            column, fix = self.columns[name], "set the option drop_incomplete to leave out such rows"
            column.refuse(as_mask(column.cells.is_null()), f"is empty; {fix}")
            values = to_numbers(column)
            column.refuse(np.isnan(values), f"is not a number, and an outcome cannot be missing; {fix}")
            if name != "reward":
                column.refuse(values < 0, "is a negative cost")
            outcomes.append(values)
        stacked = np.stack(outcomes, -1)
        refuse_summaries(self.columns, self.first, stacked)
        return stacked

    def describe(self, arms: int, rounds: str) -> list[str]:
        """A note for each column that has a role."""
        said = {"round": rounds, "arm": f"{arms:,} arms", "reward": "the reward"}
        said |= {name: f"the use of resource {resource!r}" for resource, name in self.costs.items()}
        headings = {name: column_name(self.columns[name].heading) for name in said if name in self.columns}
        return [f"{heading or 'rows'}: {said[name]}" for name, heading in headings.items()]


class Reader:
    """Reads the sheets of one call under the same names and options."""

    naming_option = "columns"  # what the user sets if a column has another heading

    def __init__(self, columns: Mapping[str, str] | None, ignore: Sequence[str], options: ReadOptions | None):
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must be a mapping such as {{'arm': 'model'}}, not {columns!r}")
        self._renamed = {column_name(ours): column_name(theirs) for ours, theirs in (columns or {}).items()}
        self._ignored = {column_name(name) for name in as_names("ignore", ignore)}
        self._options = checked_options(options)
        self._sheets: list[Sheet] = []

    def read(self, source: Source, argument: str, required: Sequence[str]) -> Roles:
        roles = self.require(self.look(source, argument, required), required)
        return self.complete(roles) if "reward" in required else roles

    def complete(self, roles: Roles) -> Roles:
        """Less the rows that lack a reward or a cost, if the options ask for that."""
        if not self._options.drop_incomplete:
            return roles
        plays = roles.with_all_costs()
        outcomes = np.stack([to_numbers(plays.columns[name]) for name in ("reward", *plays.costs.values())], -1)
        refuse_summaries(roles.columns, roles.first, outcomes)  # while the rows that it sums are all there
        rows = np.flatnonzero(~np.isnan(outcomes).any(-1))
        if not len(rows):
            raise InputError(f"{roles.source} has no row with a reward and every cost")
        note = f"{roles.rows - len(rows):,} of {roles.rows:,} rows left out, since they lack an outcome"
        columns, ignored = ({name: c.take(rows) for name, c in part.items()} for part in (roles.columns, roles.ignored))
        notes, positions = roles.notes + [note] * (len(rows) < roles.rows), roles.positions[rows]
        return Roles(roles.source, len(rows), columns, notes, None, ignored, roles.named, positions=positions)

    def look(self, source: Source, argument: str, expected: Sequence[str]) -> Roles:
        """The sheet's columns under our names, whether or not those `expected` are among them."""
        taken = [sheet.name for sheet in self._sheets]
        outcomes = {"reward", *(theirs for ours, theirs in self._renamed.items() if ours == "reward" or is_cost(ours))}
        sheet = read_sheet(source, argument, {*expected, *self._renamed.values()}, self._options, taken, outcomes)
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
        ignored = {name: column for name, column in sheet.columns if name in self._ignored}
        notes, first, rows = sheet.notes + sorted(notes), sheet.columns[0][1], np.arange(sheet.rows)
        return Roles(sheet.name, sheet.rows, by_name(kept), notes, first, ignored, positions=rows, named=self._renamed)

    def require(self, roles: Roles, required: Sequence[str], hint: str = "") -> Roles:
        """Refuses the sheet that was last looked at if it lacks a column. The `hint` ends the message."""
        for name in required:
            if name not in roles.columns:
                wanted = self._renamed.get(name, name)
                if wanted in self._ignored:
                    raise InputError(f"ignore names {wanted!r}, which is needed as the {name}")
                raise InputError(
                    f"{roles.source} has no column {wanted!r} to use as the {name}; it has "
                    f"{_headings(self._sheets[-1:])}. Name the right one with the option {self.naming_option}{hint}"
                )
        refuse_second_headers(roles.columns)
        refuse_summaries(roles.columns, roles.first, np.empty((roles.rows, 0)))  # before their empty cells are refused
        return roles

    def refuse_unknown_names(self, also_known: Iterable[str] = ()) -> None:
        """A misspelt name would otherwise leave an outcome among the features."""
        present = {name for sheet in self._sheets for name, _ in sheet.columns}
        ours = {*present, *self._renamed, *also_known}
        for option, names, known in (
            ("columns", self._renamed.values(), present),
            ("ignore", self._ignored, present),
            ("categories", self._options.categories, ours),
            ("numbers", self._options.numbers, ours),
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
