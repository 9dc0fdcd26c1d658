"""A log, with one played arm a row, and labelled data, with one class a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchbandit import limits
from torchbandit.data.column import Column
from torchbandit.data.encoder import FeatureEncoder, encode_columns, fit_columns, with_caution, within_limits
from torchbandit.data.headings import PROPENSITY, may_be_an_outcome
from torchbandit.data.numbers import holds_numbers, to_numbers
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader, Roles
from torchbandit.data.sheet import Source


@dataclass(frozen=True, eq=False)
class Log:
    """Rows are in the file's order, and arms, resources and features in order of name.

    Attributes:
        played: int64 [rows], indices into `arms`.
        contexts: float64 [rows, features].
        outcomes: float64 [rows, 1 + resources]: the reward, then each cost.
        notes: A line for each column, saying what was done with it.
        columns: The cells as they were read, also of ignored columns, by our name for each.
    """

    played: np.ndarray
    contexts: np.ndarray
    outcomes: np.ndarray
    arms: list[str]
    resources: list[str]
    encoder: FeatureEncoder
    notes: list[str]
    columns: Mapping[str, Column] = field(default_factory=dict, repr=False)


def read_log(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    scaling: str = "rank",
    options: ReadOptions | None = None,
    encoder: FeatureEncoder | None = None,
) -> Log:
    """Reads a log with a row per play.

    Args:
        source: A path or DataFrame with `arm` and `reward`, and perhaps `round` and `cost_*` columns.
            Its other columns are features.
        columns: Our names mapped to the file's, as in {"arm": "offer", "reward": "clicked"}.
        ignore: Columns to leave out.
        scaling: How numbers are mapped to [0, 1]: "rank" or "linear".
        options: Settles what a file leaves ambiguous.
        encoder: Encodes its own columns, in place of an encoder fitted on this log with `scaling`.
    """
    reader = Reader(columns, ignore, options)
    plays = reader.read(source, "log", ("arm", "reward"))
    reader.refuse_unknown_names()
    plays = plays.with_all_costs(encoder.columns if encoder else ())
    if encoder is None and (chances := propensities_among(plays.features)):
        columns_left = {name: column for name, column in plays.columns.items() if name not in chances}
        notes = [f"{name}: left out, a logged propensity by its name" for name in chances]
        plays = replace(plays, columns=columns_left, notes=plays.notes + notes)
    return log_of(plays, scaling, encoder)


def propensities_among(columns: Mapping[str, Column]) -> list[str]:
    """By their names. One as short as `p` could be a price, so it must hold chances, and no other must be plainer."""
    names = [name for name, column in columns.items() if not column.is_overruled(name)]
    short = (name for name in names if name in ("p", "ps", "chance", "p_log") and holds_numbers(columns[name]))
    plain = [name for name in names if re.fullmatch(PROPENSITY, name)]
    return plain or [name for name in short if 0 < (values := to_numbers(columns[name])).min() <= values.max() <= 1]


def log_of(plays: Roles, scaling: str, encoder: FeatureEncoder | None = None) -> Log:
    outcomes = plays.outcomes()
    played, arms = plays.arms()
    if encoder is None:
        encoder = within_limits(fit_columns(plays.features, scaling), plays.rows)
        doubtful = {name for name in encoder.columns if may_be_an_outcome(plays.columns[name].heading)}
        notes = with_caution(encoder.notes, doubtful, "may be an outcome")
    else:
        said = {True: "encoded by the given encoder", False: "left out, unknown to the given encoder"}
        notes = [f"{name}: {said[name in encoder.columns]}" for name in plays.features]
    limits.check_model(plays.source, len(arms), len(encoder.names), encoder.blocks)
    return Log(
        played=played,
        contexts=encode_columns(encoder, plays.features, plays.rows, plays.source),
        outcomes=outcomes,
        arms=arms,
        resources=list(plays.costs),
        encoder=encoder,
        notes=plays.describe(len(arms), "left out, a log's rows need no id") + notes + plays.notes,
        columns=plays.ignored | plays.columns,
    )


def read_labelled(
    source: Source, label: str, ignore: Sequence[str], scaling: str, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, tuple[tuple[int, int], ...]]:
    """The encoded features [rows, features], the name of each row's class [rows], and the features' blocks."""
    reader = Reader({"arm": label}, ignore, options)
    reader.naming_option = "label"
    rows = reader.read(source, "labelled", ["arm"])
    reader.refuse_unknown_names()
    classes, names = rows.arms()
    columns = {name: column for name, column in rows.columns.items() if name != "arm"}  # `cost` is a feature here
    encoder = within_limits(fit_columns(columns, scaling), rows.rows)
    limits.check_model(rows.source, len(names), len(encoder.names), encoder.blocks)
    return encode_columns(encoder, columns, rows.rows, rows.source), np.array(names)[classes], encoder.blocks
