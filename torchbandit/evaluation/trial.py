"""A log, with what evaluating a policy needs beside it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchbandit.data.column import Column, column_name, matches
from torchbandit.data.encoder import blocks_of
from torchbandit.data.features import repeats
from torchbandit.data.inference import PROPENSITY
from torchbandit.data.log import Log, log_of
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError

_LEAST_PROPENSITY = 1e-12


@dataclass(frozen=True, eq=False)
class Trial:
    """
    Attributes:
        propensities: [rows], if the file has them.
        proposed: [rows], the arm of the user's own policy, or -1 for none, if a column has it.
        features: the columns as they were before encoding, those that were left out included.
    """

    log: Log
    propensities: np.ndarray | None
    proposed: np.ndarray | None
    features: dict[str, Column]

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each row's features, by heading. An empty cell is None."""
        blocks = blocks_of(self.log.encoder)
        cells = {column.heading: _values(name, column, blocks.get(name)) for name, column in self.features.items()}
        for row in range(len(self.log.played)):
            yield {heading: values[codes[row]] for heading, (codes, values) in cells.items()}


def read_trial(
    source: Source,
    policy: str | None,
    columns: Mapping[str, str] | None,
    ignore: Sequence[str],
    scaling: str,
    options: ReadOptions | None,
) -> Trial:
    """As `read_log`. `policy` is the heading of a column of arms."""
    reader = Reader(columns, ignore, options)
    plays = reader.read(source, "log", ("arm", "reward")).with_all_costs()
    reader.refuse_unknown_names()
    features, notes = plays.features, []

    found = [name for name in features if re.fullmatch(PROPENSITY, name)]
    if len(found) > 1 and "propensity" not in found:
        raise InputError(f"{plays.source} has {found}; say which is the propensity with the option columns")
    logged = features.pop("propensity" if "propensity" in found else found[0]) if found else None
    if logged:
        notes.append(f"{column_name(logged.heading)}: the chance that the logged arm had")
    proposed = None if policy is None else plays.columns.get(column_name(policy))
    if policy is not None:
        if proposed is None:
            raise InputError(f"policy names {policy!r}, but {plays.source} has {list(plays.columns)!r:.400}")
        features.pop(column_name(policy), None)
        notes.append(f"{column_name(policy)}: the arms of the policy to evaluate")

    taken = plays.features.keys() - features.keys()
    log = log_of(replace(plays, columns={n: c for n, c in plays.columns.items() if n not in taken}), scaling)
    _refuse_features_of_the_arm(log, features)
    return Trial(
        replace(log, notes=log.notes + notes),
        _propensities(logged) if logged else None,
        _proposed(proposed, log.arms) if proposed else None,
        features,
    )


def _propensities(column: Column) -> np.ndarray:
    share = "write it as a share, such as 0.25 for 25%"
    if column.filled().is_text:
        column.refuse(matches(column.cells, ".*%"), f"is a percentage; {share}")
    values = to_numbers(column)
    column.refuse(np.isnan(values), "is not a number, and a propensity cannot be missing")
    column.refuse(values > 1 + 1e-6, f"is above 1, which no chance is. If it is a percentage, {share}")
    column.refuse(values < _LEAST_PROPENSITY, "is not above 0, and yet the arm was played. It may have been rounded")
    return values.clip(max=1)


def _proposed(column: Column, arms: list[str]) -> np.ndarray:
    codes, names = column.labels()
    positions = {arm: position for position, arm in enumerate(arms)}
    proposed = np.array([*(positions.get(name, -1) for name in names), -1])[codes]
    column.refuse((codes >= 0) & (proposed < 0), "is an arm that the log never played; leave the cell empty for no arm")
    return proposed


def _refuse_features_of_the_arm(log: Log, features: dict[str, Column]) -> None:
    """A policy that read such a column would know the logged arm, and its estimate would mean nothing."""
    first_rows = np.unique(log.played, return_index=True)[1]
    if len(log.played) < 4 * len(first_rows):  # too few rows to tell
        return
    for name in log.encoder.columns:
        if repeats(features[name], first_rows[log.played]):
            raise InputError(
                f"{features[name]}: each arm has one value. If it describes the arm, list it under ignore. "
                "If it decided the arm, the log never compared arms that differ in it"
            )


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
