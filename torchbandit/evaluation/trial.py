"""A log, with what evaluating a policy needs beside it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.column import Column
from torchbandit.data.encoder import blocks_of
from torchbandit.data.headings import ID
from torchbandit.data.log import Log, log_of
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation import propensities
from torchbandit.evaluation.columns import TrialColumns
from torchbandit.evaluation.design import Design
from torchbandit.evaluation.epochs import Epochs, find_epochs, refuse_hidden_ramp_ups, without_undated
from torchbandit.evaluation.labels import as_frame, is_an_id
from torchbandit.evaluation.leaks import Draws, refuse_leaks
from torchbandit.evaluation.times import find_times
from torchbandit.evaluation.units import find_design

_FEWEST_ROWS = 10
_OF_A_HISTORY = {"round", "id", "timestamp"}


@dataclass(frozen=True, eq=False)
class Trial:
    """
    Attributes:
        stretches: [rows], from 0, the stretches of time that may each have a level of their own.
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
    stretches: np.ndarray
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
    table = TrialColumns(plays, played)
    weights = table.take_weights()
    proposed = None if policy is None else table.take_policy(policy, arms)
    column, chances = table.take_propensities(weights, randomised) or (None, None)
    origin = "column" if column else "randomised" if randomised else "estimated"
    table.take_unit()
    table.drop_outcomes()
    table.drop_attributes(drawn=randomised or (chances is not None and bool((chances < 1).any())))
    log = replace(log_of(table.rest, scaling), columns={})  # an evaluation keeps its log, and not the file
    log.notes.extend(table.notes)

    others = table.beside_the_play()
    times = find_times(others, plays.ignored, log)
    design, findings = find_design(log, weights, others, plays.ignored, times, chances, randomised)
    draws, epochs = design.draws(played), Epochs(np.zeros(plays.rows, int))
    if column and chances is not None:
        chances, said = propensities.logged(column, chances, log, weights, draws, others.keys() >= _OF_A_HISTORY)
        findings = said + findings
    # A column with one chance for each arm may be the plan, and may have missed a ramp-up.
    if chances is None or propensities.are_by_arm(chances, played):
        refuse_hidden_ramp_ups(times, log)
        epochs, weights, said = without_undated(find_epochs(times, played, weights, draws), log, weights, draws)
        findings += [f"The arms' shares change with {epochs.along}, and the propensities follow."] * bool(epochs.along)
        design, findings = replace(design, weights=weights), findings + said
    if chances is None or epochs.along:
        chances = propensities.randomised(played, weights, epochs)
        drawn = propensities.randomised(played[draws], weights[draws], Epochs(epochs.numbers[draws]))
    else:
        drawn = chances[draws]
    refuse_leaks(log, table.features, Draws(draws, drawn, weights[draws]), origin)

    unread = [name for name in others if name not in log.encoder.columns]
    kept = [name for name in unread if name not in plays.ignored or re.fullmatch(ID, name)]
    ids = as_frame([others[name] for name in kept if is_an_id(name, others[name])])
    known = None if origin == "estimated" else chances
    stretches = epochs.numbers if design.sticky else epochs.divided(times, played)
    return Trial(
        log, design, epochs, stretches, origin, known, proposed, table.features, plays.positions, ids, findings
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
