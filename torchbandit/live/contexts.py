"""Turns a round's context, in whatever form a user holds it, into a learner's features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbandit import limits
from torchbandit.arguments import amount, distinct, listing, refuse_unknown
from torchbandit.core import checks
from torchbandit.data import FeatureEncoder
from torchbandit.data.column import Column, column_name, label
from torchbandit.data.encoder import blocks_of, unbounded
from torchbandit.data.numbers import to_numbers
from torchbandit.errors import InputError
from torchbandit.live.names import Names

_ROWS = dict | Mapping | pd.Series | None


@dataclass(frozen=True)
class _PlainNumber:
    """A column of an encoder that passes numbers through. With no sample there is no range to scale to."""

    column: str

    @property
    def names(self) -> list[str]:
        return [self.column]

    def encode(self, column: Column, out: np.ndarray) -> None:
        out[:, 0] = to_numbers(column)
        column.refuse(np.isnan(out[:, 0]), "is not a number, and a plain feature cannot be missing")

    def encode_one(self, value: Any) -> list[float]:
        return [amount(f"feature {self.column!r}", value, signed=True)]


class Features:
    """A fitted encoder, or plain numbers after an intercept. Takes the `features` of a `Deployment`."""

    def __init__(self, features: FeatureEncoder | pd.DataFrame | Sequence[str] | int) -> None:
        if isinstance(features, pd.DataFrame):
            features = FeatureEncoder.fit(features)
        self.plain = not isinstance(features, FeatureEncoder)
        self.encoder = unbounded(features) if isinstance(features, FeatureEncoder) else _plain_encoder(features)
        names = self.encoder.names
        self._never_missing = set(self.encoder.columns).intersection(names) - {
            name.removesuffix(" is missing") for name in names if name.endswith(" is missing")
        }
        self._blocks, self._columns = blocks_of(self.encoder), len(self.encoder.columns)

    def state(self) -> dict[str, Any]:
        return {"plain": self.encoder.columns} if self.plain else {"encoder": self.encoder.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Features":
        return cls(state["plain"] if "plain" in state else FeatureEncoder.from_state(state["encoder"]))

    def encode(self, context: Any, names: Names, playable: list[bool]) -> tuple[np.ndarray, list[Any]]:
        """Float64 [arms or 1, features], and each row as it was given, or None where that was no mapping.

        Rows may be left out for arms that are not `playable` [arms].
        """
        if hasattr(context, "_asdict"):  # a row from DataFrame.itertuples
            context = context._asdict()
        if isinstance(context, _ROWS):
            row = {} if context is None else context
            return self._encode_row(row)[None], [row]

        if isinstance(context, pd.DataFrame):
            if not context.columns.is_unique:
                raise InputError(f"context has a column twice: {listing(list(context.columns))}")
            given = context.to_dict("records")
            rows, arms = np.array([self._encode_row(row) for row in given]), _row_names(context, names.arms)
        else:
            (rows, given), arms = self._encode_array(context), None
        if arms is None and len(rows) == 1:
            return rows, given
        positions = _positions(len(rows), names.active if arms is None else arms, names, playable)
        return np.where(positions[:, None] >= 0, rows[positions], 0.0), [given[row] for row in positions]

    def as_logged(self, given: Any, encoded: np.ndarray) -> dict[str, Any]:
        """A row that `encode` gave, as plain values by column. With an encoder they are those from before it."""
        if self.plain or given is None:
            return dict(zip(self.encoder.names[1:], encoded[1:].tolist(), strict=True))
        values = {column_name(key): value for key, value in given.items()}
        return {name: self._plain_value(name, values.get(name)) for name in self.encoder.columns}

    def words(self, given: list[Any]) -> list[str]:
        """The text in the rows that `encode` gave. It tells apart the categories that an encoder has not seen."""
        columns = () if self.plain else self.encoder.columns
        pairs = (pair for row in given if row is not None for pair in row.items())
        return sorted({label(v) for key, v in pairs if isinstance(v, str) and column_name(key) in columns})

    def _plain_value(self, name: str, value: Any) -> Any:
        if value is None or pd.isna(value) is True:
            return None
        if name in self._blocks:
            return np.asarray(self._blocks[name].numbers(value), float).tolist()
        if isinstance(value, np.generic | Tensor) and not value.ndim:
            value = value.item()
        return value if type(value) in (bool, int, float, str) else label(value)

    def _encode_row(self, row: Any) -> np.ndarray:
        # The encoder would put the median in a gap, though the model has no way to tell that it did.
        for key, value in row.items():
            if type(value) is float and value == value and not self._blocks:  # the usual case, kept short
                continue
            if pd.isna(value) is True and column_name(key) in self._never_missing:
                raise InputError(f"feature {key!r} must be a finite number, got {value!r}")
            block = self._blocks.get(column_name(key)) if self._blocks else None
            if block and not block.flag_missing and np.isnan(block.numbers(value)).any():
                raise InputError(f"feature {key!r} must be a list of {block.width:,} numbers with none missing")
        return self.encoder.transform_row(row)

    def _encode_array(self, context: Any) -> tuple[np.ndarray, list[Any]]:
        values = checks.tensor("context", context, "cpu").double()
        checks.magnitude("context", values)
        rows = np.atleast_2d(values.numpy())
        if self.plain:
            if rows.ndim != 2 or rows.shape[1] != self._columns:
                size = f"features={self._columns}"
                raise InputError(f"context must have shape [{size}] or [arms, {size}], got {list(values.shape)}")
            encoded = np.empty((len(rows), 1 + self._columns))
            encoded[:, 0], encoded[:, 1:] = 1, rows
            return encoded, [None] * len(rows)
        if self._columns == 1 and rows.ndim == 2:  # a lone block needs no name
            for name, block in self._blocks.items():
                if rows.shape[1] == block.width:
                    given = [{name: row} for row in rows]
                    return np.array([self._encode_row(row) for row in given]), given
        # An encoder orders its columns by name, so raw values in the user's order would be misread.
        if rows.ndim != 2 or rows.shape[1] != len(self.encoder.names) or (rows[:, 0] != 1).any():
            raise InputError(
                f"context must name its values {listing(self.encoder.columns)}, as a mapping, Series or "
                f"DataFrame does, or be rows of the encoder's output; got an array of shape {list(values.shape)}"
            )
        return rows, [None] * len(rows)


def _plain_encoder(features: Any) -> FeatureEncoder:
    if isinstance(features, Real):  # named as pandas names an array's columns
        features = [str(i) for i in range(checks.whole("features", features, least=0, limit=limits.FEATURES))]
    columns = distinct("features", map(column_name, distinct("features", features)))
    parts: list[Any] = [_PlainNumber(column) for column in columns]
    return FeatureEncoder(parts, [f"{column}: number, as given" for column in columns])


def _row_names(frame: pd.DataFrame, arms: Sequence[str]) -> list[str] | None:
    """The arm of each row, if the frame says."""
    index = frame.index
    headings = [heading for heading in frame.columns if column_name(heading) == "arm"]
    if headings or index.name == "arm" or (index.inferred_type == "string" and len(index) > 1):
        return [label(name) for name in (frame[headings[0]] if headings else index)]
    return list(index) if index.isin(arms).any() else None


def _positions(rows: int, arms: list[str], names: Names, playable: list[bool]) -> np.ndarray:
    """Each arm's row, or -1."""
    if rows != len(arms) or not rows:
        raise InputError(f"context must have one row, or one for each of {len(names.active)} arms, got {rows}")
    refuse_unknown("context", distinct("context", arms), names.arms)
    row_of = {arm: row for row, arm in enumerate(arms)}
    positions = np.array([row_of.get(arm, -1) for arm in names.arms])
    if missing := [names.arms[i] for i in np.flatnonzero(np.logical_and(playable, positions < 0))]:
        raise InputError(f"context has no row for {listing(missing)}; add them, or leave them out of available")
    return positions
