"""A log, with what evaluating a policy needs beside it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.column import Column, column_name
from torchbandit.data.encoder import blocks_of
from torchbandit.data.features import repeats
from torchbandit.data.headings import ID, PROPENSITY
from torchbandit.data.inference import left_out_by_name
from torchbandit.data.log import Log, log_of
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader, Roles
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation import propensities
from torchbandit.evaluation.design import Design
from torchbandit.evaluation.labels import ArmFinder, as_frame, ids_among
from torchbandit.evaluation.leaks import Draws, refuse_leaks
from torchbandit.evaluation.times import Epochs, find_epochs, find_times
from torchbandit.evaluation.units import find_units

_FEWEST_ROWS = 10
_WEIGHT = r"(sample|sampling|row|survey|case)_(weights?|wt)|[pf]weight"
_PERHAPS_A_WEIGHT = r"weights?|wt|wgt|counts?|n"
_OF_THE_ANSWER = r"(output|completion|response|total)_tokens|(latency|response_time)(_(ms|s|sec|seconds))?"
_PERHAPS_A_PROPENSITY = r".*(prob|propens|chance|likelihood).*|(p|ps|pi|e|pr)(_.*)?"


@dataclass(frozen=True, eq=False)
class Trial:
    """
    Attributes:
        source: where the propensities come from: column, randomised or estimated.
        propensities: [rows], unless they are to be estimated.
        proposed: [rows], the arm of the user's own policy, or -1 for none, if a column has it.
        features: the columns as they were before encoding, those that were left out included.
        positions: [rows], each one's number in the file.
        ids: the id columns.
        findings: sentences on how the log was read, which the reader of an estimate must know.
    """

    log: Log
    design: Design
    epochs: Epochs
    source: str
    propensities: np.ndarray | None
    proposed: np.ndarray | None
    features: dict[str, Column]
    positions: np.ndarray
    ids: pd.DataFrame
    findings: list[str]

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each row's features, by heading. An empty cell is None."""
        blocks = blocks_of(self.log.encoder)
        cells = {column.heading: _values(name, column, blocks.get(name)) for name, column in self.features.items()}
        for row in range(len(self.log.played)):
            yield {heading: values[codes[row]] for heading, (codes, values) in cells.items()}


def read_trial(
    source: Source,
    policy: str | None,
    randomised: bool,
    columns: Mapping[str, str] | None,
    ignore: Sequence[str],
    scaling: str,
    options: ReadOptions | None,
) -> Trial:
    """As `read_log`. `policy` is the heading of a column of arms."""
    reader = Reader(columns, ignore, options)
    plays = reader.read(source, "log", ("arm", "reward")).with_all_costs()
    reader.refuse_unknown_names()
    if plays.rows < _FEWEST_ROWS:
        raise InputError(f"the log has {plays.rows} rows, and no estimate is made from under {_FEWEST_ROWS}")
    played, arms = plays.arms()
    table = _Columns(plays, played)
    weights = table.take_weights(named="weight" in map(column_name, columns or {}))
    proposed = None if policy is None else table.take_policy(policy, arms)
    logged = table.take_propensities(weights, randomised)
    origin = "column" if logged else "randomised" if randomised else "estimated"
    values = propensities.written(logged) if logged else None
    table.drop_outcomes()
    table.drop_attributes(drawn=randomised or (values is not None and bool((values < 1).any())))

    log = log_of(replace(plays, columns=table.rest), scaling)
    log.notes.extend(table.notes)
    rewards, others = log.outcomes[:, 0], table.beside_the_play()
    times = find_times(others, rewards)
    shares = np.bincount(played) / len(played)
    changing = 1 - max(float(shares @ shares), 0 if values is None else values.mean())
    orders = tuple(time.order for time in times if not time.doubtful)
    design = Design(weights, orders=orders, dated=any(time.column and not time.doubtful for time in times))
    unread = (
        table.features.keys() - set(log.encoder.columns) - {column_name(t.column.heading) for t in times if t.column}
    )
    design, together = find_units(design, others, unread, times, played, rewards, changing, randomised)
    findings = [f"Rows with {together} are not taken to be independent."] * bool(together)

    draws, epochs = design.draws(played), Epochs(np.zeros(plays.rows, int))
    if logged and values is not None:
        chances, said = propensities.logged(logged, values, log, weights, draws)
        findings, drawn = [*said, *findings], chances[draws]
    else:
        times = [time for time in times if not (time.doubtful and time.column in plays.ignored.values())]
        epochs = find_epochs(times, played, weights, draws)
        chances = propensities.randomised(played, weights, epochs)
        drawn = propensities.randomised(played[draws], weights[draws], Epochs(epochs.numbers[draws]))
        findings += [f"The arms' shares change with {epochs.along}, and the propensities follow."] * bool(epochs.along)
    refuse_leaks(log, table.features, Draws(draws, drawn, weights[draws]), origin)

    kept = {name: column for name, column in others.items() if name not in plays.ignored or re.fullmatch(ID, name)}
    ids = as_frame([kept[name] for name in ids_among(kept, log.encoder.columns)])
    known = None if origin == "estimated" else chances
    return Trial(log, design, epochs, origin, known, proposed, table.features, plays.positions, ids, findings)


class _Columns:
    """A log's columns, from which those that are no features are taken one by one."""

    def __init__(self, plays: Roles, played: np.ndarray) -> None:
        self.plays, self.played, self.features = plays, played, plays.features
        self.notes: list[str] = []

    @property
    def rest(self) -> dict[str, Column]:
        taken = self.plays.features.keys() - self.features.keys()
        return {name: column for name, column in self.plays.columns.items() if name not in taken}

    def beside_the_play(self) -> dict[str, Column]:
        """Those that may say who and when. To ignore a customer's id does not make their visits independent."""
        columns = self.plays.ignored | self.plays.columns
        kept = [*{"round"} & columns.keys(), *self.features, *self.plays.ignored]
        return {name: columns[name] for name in kept if not self._describes_the_arm(columns[name])}

    def take_weights(self, named: bool) -> np.ndarray:
        """[rows]. If the user has `named` a column `weight`, it is that one."""
        name = "weight" if named else self._only(_WEIGHT, "weight")
        for other in [] if name else self._called(_PERHAPS_A_WEIGHT):
            if _could_be_weights(column := self.features[other]) and not column.is_overruled(other):
                raise InputError(
                    f"{column}: if it says how many rounds each row stands for, name it with the option columns, as "
                    f"in weight={column.heading}. If it is a feature, list it under numbers"
                )
        if not name:
            return np.ones(self.plays.rows)
        weights = to_numbers(column := self._take(name, "how many rounds each row stands for").filled())
        column.refuse(~(weights >= 0), "is no weight, which is a number from 0 up")
        column.refuse(np.bincount(self.played, weights)[self.played] == 0, "is the weight in every row of this arm")
        return weights

    def take_policy(self, heading: str, arms: list[str]) -> np.ndarray:
        if (column := self.plays.columns.get(name := column_name(heading))) is None:
            raise InputError(f"policy names {heading!r}, but {self.plays.source} has {list(self.plays.columns)!r:.400}")
        if name in self.features:
            self._take(name, "the arms of the policy to evaluate")
        codes, names = column.labels()
        proposed = np.array([*map(ArmFinder(arms).position, names), -1])[codes]
        why = "is an arm that the log never played; leave the cell empty for no arm"
        column.refuse((codes >= 0) & (proposed < 0), why)
        return proposed

    def take_propensities(self, weights: np.ndarray, randomised: bool) -> Column | None:
        """Under a heading such as `p` or `churn_probability`, only if the arms bear it out."""
        name = "propensity" if "propensity" in self.features else self._only(PROPENSITY, "propensity")
        if name and randomised:
            raise InputError(
                f"{self.features[name]} has propensities, so leave out randomised, or list it under ignore"
            )
        for other in [] if name or randomised else self._called(_PERHAPS_A_PROPENSITY):
            column, is_of_something = self.features[other], "_" in other
            if not column.is_overruled(other) and propensities.fit(column, self.played, weights, is_of_something):
                name = other
        return self._take(name, "the propensities") if name else None

    def drop_outcomes(self) -> None:
        for name in self._called(_OF_THE_ANSWER):
            if not self.features[name].is_overruled(name):
                self._take(name, "left out, an outcome by its name; list it under numbers if it is known before a play")

    def drop_attributes(self, drawn: bool) -> None:
        """A column with one value for each arm gives the logged arm away. It cannot have decided a `drawn` arm."""
        for name, column in list(self.features.items()):
            if self._describes_the_arm(column):
                if not drawn and not left_out_by_name(name):
                    raise InputError(
                        f"{column}: each arm has one value. If it describes the arm, list it under ignore. "
                        "If it decided the arm, the log never compared arms that differ in it"
                    )
                self._take(name, "left out, since it describes the arm")

    def _describes_the_arm(self, column: Column) -> bool:
        """Whether its cells differ between arms, and never within one."""
        first_rows = self._first_rows
        if len(self.played) < 4 * len(first_rows) or len(column.cells.take(first_rows).unique()) < 2:
            return False
        some = np.union1d(first_rows, np.arange(min(len(column), 1000)))  # nearly every column fails on these
        return all(
            repeats(column.take(rows), rows.searchsorted(first_rows[self.played[rows]]))
            for rows in (some, np.arange(len(column)))
        )

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.unique(self.played, return_index=True)[1]

    def _called(self, pattern: str) -> list[str]:
        return [name for name in self.features if re.fullmatch(pattern, name)]

    def _only(self, pattern: str, role: str) -> str | None:
        found = [name for name in self._called(pattern) if not self.features[name].is_overruled(name)]
        if len(found) > 1:
            raise InputError(f"{self.plays.source} has {found}; say which is the {role} with the option columns")
        return found[0] if found else None

    def _take(self, name: str, use: str) -> Column:
        self.notes.append(f"{column_name(self.features[name].heading)}: {use}")
        return self.features.pop(name)


def _could_be_weights(column: Column) -> bool:
    """A measurement, such as a patient's weight, has many values, and 1 is not among the usual ones."""
    if not looks_numeric(column) or column.cells.null_count:
        return False
    values = to_numbers(column)
    is_measured = len(np.unique(values)) > 32 and values.min() > 1
    return bool(0 <= values.min() < values.max() and not is_measured)


def _values(name: str, column: Column, block: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the column's values, of which the last is None."""
    codes, values = column.distinct[0], column.values
    if block:
        values = [block.numbers(value) for value in values]
    elif column.is_text and not column.is_listed(name, column.origin.options.categories) and looks_numeric(column):
        numbers = np.empty(len(values) + 1)
        numbers[codes] = to_numbers(column)
        values = [None if np.isnan(number) else number for number in numbers[:-1].tolist()]
    return codes, [*values, None]
