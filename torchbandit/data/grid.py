"""What each format's reader gives, and how its values become the plain cells that the rest of the reader takes."""

import hashlib
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit import limits
from torchbandit.data.block import as_array, is_list
from torchbandit.data.column import EITHER_MARK, column_name, label

TITLE_ROWS = 100  # how far down the header may be
_EITHER_MARK = re.compile(EITHER_MARK)


class Grid(NamedTuple):
    """Each column's heading and values, as `plain_cells` takes them, and each row's place, counted in `unit`."""

    name: str
    columns: Iterable[tuple[Any, Any]]
    lines: np.ndarray
    unit: str = "row"
    separator: str | None = None
    notes: Sequence[str] = ()


class Merit(NamedTuple):
    """How much a row looks like the header. The greater is the likelier."""

    expected: int
    precedence: int  # of two rows that are plainly headers, the later starts a summary of the table
    splits: bool  # whether its separator parts both it and the next row
    words: int
    earliness: int


def merit(row: Sequence[str], line: int, next_row: Sequence[Any], expected: Collection[str]) -> Merit:
    names = {column_name(heading[:200]) for heading in row}
    found = len(names.intersection(expected))
    words = sum(any(map(str.isalpha, name)) for name in names)
    return Merit(found, -line * (found > 1), min(len(row), len(next_row)) > 1, words, -line)


def check_size(name: str, rows: int, columns: int, unit: str = "rows") -> None:
    limits.check(name, unit, rows, limits.ROWS)
    limits.check(name, "columns", columns, limits.COLUMNS)
    limits.check(name, "cells", rows * columns, limits.CELLS)


def plain_cells(values: pa.ChunkedArray | pd.Series | pd.Index | list[Any], lists: dict[str, Any]) -> pa.Array:
    """Integers, float64 or trimmed text, with null for every kind of empty.

    Each list of numbers is put in `lists`, under the text that its cell is given.
    """
    if isinstance(values, list):  # each has a type of its own, as in a workbook or in JSON
        kinds, values = set(map(type, values)) - {type(None)}, pd.Series(values, dtype=object)
        if not (kinds <= {int, float} or kinds == {str}):
            return _as_texts(values, lists)
    with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeError):
        array = values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if pa.types.is_duration(array.type):
            array = pa.array(array.to_pandas() / pd.Timedelta(seconds=1))
        if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
            return _plain(array)
    return _as_texts(values, lists)


def joined(arrays: Sequence[pa.Array]) -> pa.Array:
    """Plain cells, one array after another."""
    if len({array.type for array in arrays}) == 1:
        return pa.concat_arrays(arrays)
    return plain_cells([cell for array in arrays for cell in array.to_pylist()], {})


def _plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
        array = pc.if_else(pc.is_nan(array), None, array)
    elif not pa.types.is_integer(array.type):
        array = pc.utf8_trim_whitespace(array.cast(pa.large_string()))
        array = pc.if_else(pc.equal(array, ""), None, array)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _as_texts(values: pd.Series | pd.Index, lists: dict[str, Any]) -> pa.Array:
    texts = [
        None if empty else _as_text(value, lists).encode(errors="backslashreplace")
        for value, empty in zip(values, values.isna(), strict=True)
    ]
    return _plain(pa.array(texts, pa.large_string()))


def _as_text(value: Any, lists: dict[str, Any]) -> str:
    """What a CSV file would hold. But printing an array is slow and loses digits, so a digest stands for it."""
    if isinstance(value, str):
        return label(value)
    if is_list(value):
        with suppress(ValueError):
            digest = f"list {hashlib.sha256(as_array(value).tobytes()).hexdigest()}"
            lists.setdefault(digest, value)
            return digest
    text = label(value)
    return text + "0" if _EITHER_MARK.fullmatch(text) else text  # beside the text 0,5, 1.125 would pass for 1125
