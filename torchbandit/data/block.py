"""A column of lists, such as an embedding, as one block of features. As text, a list is [1, 2], [1 2] or {1,2}."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.column import Column, matches
from torchbandit.errors import InputError

_WRITTEN = re.compile(r"\[(.*)\]|\{([^:]*)\}|\((.*,\s.*)\)|(?:array|tensor)\(\[(.*)\](?:,[^\[\]]*)?\)", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_WORDS = {"true": "1", "false": "0", **dict.fromkeys(["", "none", "null", "na", "n/a", "<na>"], "nan")}


@dataclass(frozen=True)
class Block:
    """Every number of a list under one linear map, `low` to 0 and `high` to 1, which keeps distances in proportion."""

    column: str
    low: float
    high: float
    fill: list[float]  # each position's mean, which stands in for a missing number
    flag_missing: bool  # whether a feature after the block says that one did

    def __post_init__(self) -> None:
        if not (len(self.fill) and 0 < self.high - self.low < math.inf and np.isfinite(self.fill).all()):
            raise InputError(f"column {self.column!r} has no finite, rising scale")

    @property
    def width(self) -> int:
        return len(self.fill)

    @property
    def names(self) -> list[str]:
        return [*(f"{self.column}[{i}]" for i in range(self.width)), *[f"{self.column} is missing"] * self.flag_missing]

    @cached_property
    def _means(self) -> np.ndarray:
        return np.array(self.fill)

    def encode(self, column: Column, out: np.ndarray) -> None:
        """Fills `out` [rows, names]."""
        out[:] = self._scaled(to_matrix(column, self.width))[column.distinct[0]]

    def encode_one(self, value: Any) -> list[float]:
        return self._scaled(self.numbers(value)[None])[0].tolist()

    def stand_in(self) -> list[float]:
        """The features for data that has no such column, as a program that takes lists for text may send."""
        warnings.warn(
            f"feature {self.column!r} is not given, so its mean stands in; give it, or fit the encoder without it",
            stacklevel=3,
        )
        return self.encode_one(None)

    def numbers(self, value: Any) -> np.ndarray:
        """One cell as it is, float64 [width], NaN where a number is missing."""
        try:
            numbers = as_array(value)
            if len(numbers) not in (0, self.width):
                raise ValueError(f"has {len(numbers):,}")
        except ValueError as error:
            wanted = f"feature {self.column!r} must be a list of {self.width:,} numbers"
            raise InputError(f"{wanted}, but {' '.join(repr(value)[:60].split())} {error}") from None
        return numbers if len(numbers) else np.full(self.width, np.nan)

    def _scaled(self, numbers: np.ndarray) -> np.ndarray:
        """[n, width] to [n, names]."""
        missing = np.isnan(numbers)
        scaled = (np.where(missing, self._means, numbers).clip(self.low, self.high) - self.low) / (self.high - self.low)
        return np.column_stack([scaled, missing.any(1)]) if self.flag_missing else scaled


def holds_lists(column: Column) -> bool:
    """Whether half or more of the distinct cells are lists, or some are and were given as such."""
    if not column.is_text or column.lists:
        return bool(column.lists)
    opens = matches(column.cells.drop_null()[:10_000], r"(?s)(array|tensor)?[\[{(].*").any()
    return bool(opens) and 2 * sum(map(is_list, column.values)) >= len(column.distinct[1])


def fit_block(name: str, column: Column) -> tuple[Block | None, str]:
    """The block, unless the lists say nothing, and a line that tells the user. Lists that do not fit are refused."""
    numbers = to_matrix(column)
    seen, rows = ~np.isnan(numbers), np.bincount(column.distinct[0] % len(numbers), minlength=len(numbers))
    if not seen.any():
        return None, "left out, empty"
    if not (np.fmin.reduce(numbers) < np.fmax.reduce(numbers)).any():
        return None, "left out, constant"
    low, high = float(np.nanmin(numbers)) + 0.0, float(np.nanmax(numbers)) + 0.0
    if math.isinf(high - low):
        raise InputError(f"{column}: its numbers are too large to scale")
    # Sorted before they are summed, so that not even the last digit depends on the order of the rows.
    shares = np.where(seen, numbers, 0.0) * (rows[:, None] / (rows @ seen).clip(min=1))
    fill = np.sort(shares, 0).sum(0).clip(low, high)
    note = f"block of {len(fill):,} number{'s' * (len(fill) > 1)} from {low:g} to {high:g}, on one linear scale"
    if missing := int(rows @ ~seen.all(1)):
        note += f"; {missing:,} missing in whole or part, flagged and given the mean"
    return Block(name, low, high, fill.tolist(), missing > 0), note


def to_matrix(column: Column, width: int | None = None) -> np.ndarray:
    """The distinct cells, then one for an empty cell: float64 [distinct + 1, width], NaN where a number is missing.

    Without a `width`, it is the one that most rows have.
    """
    codes, arrays = column.distinct[0], []
    for code, value in enumerate(column.values):
        try:
            arrays.append(as_array(value))
        except ValueError as error:
            column.refuse(codes == code, str(error))
    lengths = np.array([*map(len, arrays), 0])[codes]
    if width is None:
        width = next((length for length, _ in Counter(lengths.tolist()).most_common() if length), 0)
    if (odd := (lengths > 0) & (lengths != width)).any():
        column.refuse(odd, f"has length {lengths[odd][0]:,}, where the column's lists have {width:,}")
    matrix = np.full((len(arrays) + 1, width), np.nan)
    for row, array in zip(matrix, arrays, strict=False):
        row[: len(array)] = array
    return matrix


def is_list(value: Any) -> bool:
    """Whether a cell is a list of anything, or the text of one."""
    if isinstance(value, str):
        return _WRITTEN.fullmatch(value.strip()) is not None
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_array(value: Any) -> np.ndarray:
    """A cell's numbers, float64 [length] with NaN for each that is missing. A cell with nothing in it gives [0].

    Raises `ValueError` with the words that follow the cell in a message.
    """
    if isinstance(value, str):
        numbers = _parse(value.strip())
    elif is_list(value):
        numbers = _convert(value)
    elif pd.isna(value) is True:
        numbers = np.empty(0)
    else:
        raise ValueError("is not a list")
    if np.isinf(numbers).any():
        raise ValueError("has a number that is not finite")
    return numbers


def _convert(value: Any) -> np.ndarray:
    try:
        # A tensor may need a gradient, or be on a device that NumPy cannot read.
        array = np.asarray(value.tolist() if hasattr(value, "detach") else value)
        if array.dtype == object and all(item is None or item is pd.NA or isinstance(item, Real) for item in array):
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0, object)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError("is not a flat list of numbers")
    return array.astype(np.float64)


def _parse(text: str) -> np.ndarray:
    if _WORDS.get(text.lower(), text.lower()) == "nan":
        return np.empty(0)
    if not (found := _WRITTEN.fullmatch(text)):
        raise ValueError("is not a list")
    inside = _NUMPY_SCALAR.sub(r"\1", found[found.lastindex or 0]).replace("\N{MINUS SIGN}", "-").strip()
    if "..." in inside:
        raise ValueError("is cut short with '...', as NumPy prints a long array")
    if ";" in inside:
        items = inside.replace(",", ".").split(";")
    elif "," not in inside:
        items = inside.split()
    elif ", " in inside and re.search(r"\d,\d", inside):
        raise ValueError("may have commas both in and between its numbers")
    else:
        items = inside.split(",")
    if "_" not in inside:  # Python reads 1_2 as 12
        for spelled in (items, (_WORDS.get(item.strip().lower(), item) for item in items)):
            try:
                return np.array(list(map(float, spelled)))
            except ValueError:
                continue
    raise ValueError("is not a flat list of numbers")
