"""Turns a user's columns into features in [0, 1], the same way in training and live."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchbandit import limits
from torchbandit.data.block import Block
from torchbandit.data.column import Column, column_name, in_natural_order
from torchbandit.data.features import Category, Number, Unbounded
from torchbandit.data.inference import infer
from torchbandit.data.options import ReadOptions, checked_options
from torchbandit.data.roles import by_name
from torchbandit.data.sheet import frame_sheet
from torchbandit.errors import InputError

_Part = Number | Category | Block
_VERSION = 2  # version 1 is the same, without blocks
_KINDS: dict[str, type[_Part]] = {"number": Number, "category": Category, "block": Block}


class FeatureEncoder:
    """An intercept, then each usable column in order of name. Made by `fit` or `from_state`.

    Attributes:
        names: The name of each feature.
        columns: The columns that it reads.
        blocks: The (start, stop) range of features that each column of lists became, as `Problem` takes them.
        notes: A line for each column that it was fitted on, saying what was done with it.

    Example:
        >>> frame = pd.DataFrame({"Age": [20, 30, 70], "plan": ["free", "paid", "free"]})
        >>> encoder = tb.data.FeatureEncoder.fit(frame)
        >>> encoder.names
        ['intercept', 'age', 'plan=free', 'plan=paid']
        >>> encoder.transform_row({"age": 50, "plan": "paid"}).tolist()
        [1.0, 0.75, 0.0, 1.0]
    """

    def __init__(self, parts: Sequence[_Part], notes: Sequence[str]) -> None:
        self._parts = list(parts)
        self.names = ["intercept", *(name for part in parts for name in part.names)]
        self.columns = [part.column for part in parts]
        self.blocks = tuple((at.start, at.start + part.width) for part, at in spans_of(self) if isinstance(part, Block))
        self.notes = list(notes)

    @classmethod
    def fit(cls, frame: pd.DataFrame, scaling: str = "rank", *, options: ReadOptions | None = None) -> "FeatureEncoder":
        """Learns each column's kind and scale.

        Args:
            frame: Features only, with no outcomes among them.
            scaling: "rank" maps a number to its quantile, which tames outliers and skew.
                "linear" maps its range, which keeps coefficients meaningful. A block is always linear.
            options: Overrules the kind inferred for a column.
        """
        sheet = frame_sheet(frame, "the DataFrame", checked_options(options))
        return fit_columns(by_name(sheet.columns), scaling)

    def transform(self, frame: pd.DataFrame, *, options: ReadOptions | None = None) -> np.ndarray:
        """Features as float64 [rows, features]. Columns that the encoder does not read are passed over.

        The encoder keeps no `options`, so numbers that needed a decimal mark in `fit` need it here too.
        """
        sheet = frame_sheet(frame, "the DataFrame", checked_options(options))
        columns = by_name([(name, column) for name, column in sheet.columns if name in self.columns])
        return encode_columns(self, columns, sheet.rows, sheet.name)

    def transform_row(self, row: Mapping[str, Any]) -> np.ndarray:
        """One row's features as float64 [features]. None or NaN is a missing value; only a block may be absent."""
        values = {column_name(key): value for key, value in row.items()}
        features = [1.0]
        for part in self._parts:
            if part.column in values:
                features += part.encode_one(values[part.column])
            elif isinstance(part, Block):
                features += part.stand_in()
            else:
                raise InputError(f"feature {part.column!r} is not among the keys {list(row.keys())}")
        return np.array(features)

    def in_user_units(self, coefficients: ArrayLike) -> np.ndarray:
        """Coefficients [..., features] of the encoded features, as coefficients of the columns' own values.

        A number's becomes the change per unit, and the intercept the value where every number is 0.
        """
        result = np.array(coefficients, np.float64)
        if result.shape[-1:] != (len(self.names),):
            raise InputError(f"coefficients must have shape [..., {len(self.names)}], not {list(result.shape)}")
        for part, span in spans_of(self):
            start = span.start
            if isinstance(part, Number):
                if len(part.knots) > 2:
                    raise InputError(f"{part.column!r} is scaled by rank and has no unit; use scaling='linear'")
                result[..., start] /= part.knots[1] - part.knots[0]
                result[..., 0] -= result[..., start] * part.knots[0]
            elif isinstance(part, Block):
                result[..., start : start + part.width] /= part.high - part.low
                result[..., 0] -= result[..., start : start + part.width].sum(-1) * part.low
        return result

    def state(self) -> dict[str, Any]:
        """Plain values only, fit for JSON or a weights-only checkpoint."""
        parts = [
            {"kind": kind, **asdict(part)} for part in self._parts for kind in _KINDS if isinstance(part, _KINDS[kind])
        ]
        return {"version": _VERSION, "columns": parts, "notes": list(self.notes)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "FeatureEncoder":
        try:
            if state["version"] not in range(1, _VERSION + 1):
                raise ValueError(f"its version is {state['version']!r}, and this release reads up to {_VERSION}")
            saved = [dict(part) for part in state["columns"]]
            return cls([_KINDS[part.pop("kind")](**part) for part in saved], state["notes"])
        except (KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise InputError(f"cannot load the feature encoder's state: {reason}") from None


def fit_columns(columns: Mapping[str, Column], scaling: str) -> FeatureEncoder:
    """Fits each column on its own rows, so the columns may differ in length."""
    if scaling not in ("rank", "linear"):
        raise InputError(f"scaling must be 'rank' or 'linear', not {scaling!r}")
    found = {name: infer(name, columns[name], scaling) for name in in_natural_order(columns)}
    parts = [part for part, _ in found.values() if part]
    return FeatureEncoder(parts, [f"{name}: {note}" for name, (_, note) in found.items()])


def blocks_of(encoder: FeatureEncoder) -> dict[str, Block]:
    """The parts that encode lists, by column."""
    return {part.column: part for part in encoder._parts if isinstance(part, Block)}


def spans_of(encoder: FeatureEncoder) -> list[tuple[_Part, slice]]:
    """How each column is encoded, and the features that it becomes."""
    stops = list(accumulate((len(part.names) for part in encoder._parts), initial=1))
    return list(zip(encoder._parts, map(slice, stops, stops[1:]), strict=True))


def single_features(encoder: FeatureEncoder) -> dict[int, Number | Category]:
    """How each feature is made, by its position. The intercept and blocks are left out."""
    spans = [(part, span) for part, span in spans_of(encoder) if not isinstance(part, Block)]
    return {feature: part for part, span in spans for feature in range(span.start, span.stop)}


def unbounded(encoder: FeatureEncoder) -> FeatureEncoder:
    """The encoder with numbers that may leave [0, 1]. Its state is the same."""
    parts = [Unbounded(**asdict(part)) if isinstance(part, Number) else part for part in encoder._parts]
    return FeatureEncoder(parts, encoder.notes)


def without(encoder: FeatureEncoder, column: str, why: str) -> FeatureEncoder:
    """The encoder with one column left out, and a note that says `why`."""
    notes = [f"{column}: left out, {why}" if note.startswith(f"{column}: ") else note for note in encoder.notes]
    return FeatureEncoder([part for part in encoder._parts if part.column != column], notes)


def with_caution(notes: Sequence[str], columns: Collection[str], why: str) -> list[str]:
    """An encoder's notes, with a warning on those `columns` that might give the outcome away."""
    caution = f"; {why}, so ignore it unless it is known before the play"
    return [note + caution * (note.partition(": ")[0] in columns) for note in notes]


def within_limits(encoder: FeatureEncoder, rows: int) -> FeatureEncoder:
    """The encoder less its widest blocks, if `rows` of its features would be too large an array with them."""
    for block in sorted(blocks_of(encoder).values(), key=lambda block: -block.width):
        if rows * len(encoder.names) > limits.CELLS:
            size = f"{rows:,} rows with its {block.width:,} numbers"
            encoder = without(encoder, block.column, f"since {size} are past the limit of {limits.CELLS:,} cells")
    return encoder


def encode_columns(encoder: FeatureEncoder, columns: Mapping[str, Column], rows: int, source: str) -> np.ndarray:
    """Features as float64 [rows, features]."""
    if absent := [name for name in encoder.columns if name not in columns and name not in blocks_of(encoder)]:
        raise InputError(f"{source} lacks the encoder's feature columns {absent}")
    width = len(encoder.names)
    limits.check(source, f"cells ({rows:,} rows x {width:,} features)", rows * width, limits.CELLS)
    features = np.zeros((rows, width))
    features[:, 0] = 1
    for part, span in spans_of(encoder):
        if isinstance(part, Block) and part.column not in columns:
            features[:, span] = part.stand_in()
        else:
            part.encode(columns[part.column], features[:, span])
    return features
