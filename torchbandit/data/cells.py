"""A column's values, from whatever held them, as the plain cells that the rest of the reader takes."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.data.column import EITHER_MARK, label
from torchbandit.data.lists import as_array, is_list

_EITHER_MARK = re.compile(EITHER_MARK)


def plain_cells(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Integers, float64 or trimmed text, with null for every kind of empty."""
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
        array = pc.if_else(pc.is_nan(array), None, array)
    elif not pa.types.is_integer(array.type):
        array = pc.utf8_trim_whitespace(array.cast(pa.large_string()))
        array = pc.if_else(pc.equal(array, ""), None, array)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_pandas(values: pd.Series | pd.Index, lists: dict[str, Any]) -> pa.Array:
    """Plain cells. Each list of numbers is put in `lists`, under the text that its cell is given."""
    try:
        array = pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if pa.types.is_duration(array.type):
            array = pa.array(array.to_pandas() / pd.Timedelta(seconds=1))
        if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
            return plain_cells(array)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    return _as_texts(values, lists)


def from_values(values: Sequence[Any], lists: dict[str, Any]) -> pa.Array:
    """As `from_pandas`, for cells that each have a type of their own, as in a workbook or in JSON."""
    kinds = set(map(type, values)) - {type(None)}
    series = pd.Series(values, dtype=object)
    return from_pandas(series, lists) if kinds <= {int, float} or kinds == {str} else _as_texts(series, lists)


def joined(arrays: Sequence[pa.Array]) -> pa.Array:
    """Plain cells, one array after another."""
    if len({array.type for array in arrays}) == 1:
        return pa.concat_arrays(arrays)
    return from_values([cell for array in arrays for cell in array.to_pylist()], {})


def _as_texts(values: pd.Series | pd.Index, lists: dict[str, Any]) -> pa.Array:
    texts = [
        None if empty else _as_text(value, lists).encode(errors="backslashreplace")
        for value, empty in zip(values, values.isna(), strict=True)
    ]
    return plain_cells(pa.array(texts, pa.large_string()))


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
