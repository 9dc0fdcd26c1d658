"""The one reader: a text file, a Parquet file or a DataFrame, as named columns."""

import gzip
import hashlib
import os
import re
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchbandit import limits
from torchbandit.data.column import Column, Origin, as_mask, column_name, label, matches
from torchbandit.data.delimited import find_header, split
from torchbandit.data.lists import as_array, is_list
from torchbandit.data.options import ReadOptions
from torchbandit.data.text import as_utf8
from torchbandit.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"BZh9": "a bzip2 archive",
    b"ARROW1": "an Arrow file",
}


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: int
    columns: list[tuple[str, Column]]  # a name may repeat, which matters only if it is used
    notes: list[str]


def read_sheet(source: Source, argument: str, expected: Collection[str], options: ReadOptions) -> Sheet:
    """Reads `source`, less its blank rows. The `expected` column names tell a header from a title."""
    if isinstance(source, pd.DataFrame):
        sheet = frame_sheet(source, f"the {argument} DataFrame", options)
    elif isinstance(source, str | os.PathLike):
        name, data = os.fspath(source), _read_bytes(source)
        is_parquet = data.startswith(b"PAR1")
        sheet = _parquet_sheet(name, data, options) if is_parquet else _text_sheet(name, data, expected, options)
    else:
        raise InputError(f"{argument} must be a path or a pandas DataFrame, not {type(source).__name__}")

    filled = np.zeros(sheet.rows, bool)
    for _, column in sheet.columns:
        filled |= as_mask(column.cells.is_valid())
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError(f"{sheet.name} has no rows of data")
    if len(rows) < sheet.rows:
        columns = [(name, column.take(rows)) for name, column in sheet.columns]
        sheet = Sheet(sheet.name, len(rows), columns, sheet.notes)
    _refuse_totals(sheet)
    return sheet


def frame_sheet(frame: pd.DataFrame, name: str, options: ReadOptions) -> Sheet:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    limits.check(name, "rows", len(frame), limits.ROWS)
    limits.check(name, "columns", frame.shape[1], limits.COLUMNS)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    series = [*((level, frame.index.get_level_values(level)) for level in levels), *frame.items()]
    lists: list[dict[str, Any]] = [{} for _ in series]
    arrays = [_from_pandas(values, found) for (_, values), found in zip(series, lists, strict=True)]
    return _sheet(name, [str(heading) for heading, _ in series], arrays, np.arange(len(frame)), options, lists=lists)


def _read_bytes(source: str | os.PathLike[str]) -> bytes:
    name = os.fspath(source)
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise InputError(f"{name} is a URL; download it and give the file's path")
    try:
        path = Path(source).expanduser()
        limits.check(name, "bytes", path.stat().st_size, limits.BYTES)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            chunks = []
            while chunk := stream.read(1 << 24):
                chunks.append(chunk)
                limits.check(name, "bytes or more, uncompressed,", sum(map(len, chunks)), limits.BYTES)
    except (OSError, EOFError, RuntimeError, zlib.error) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    return b"".join(chunks)


def _text_sheet(name: str, data: bytes, expected: Collection[str], options: ReadOptions) -> Sheet:
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}; save the table as CSV or Parquet")
    data, notes = as_utf8(name, data, options.encoding)
    if re.match(rb'\s*(\[\s*)?\{\s*"', data):
        raise InputError(f"{name} is JSON; save the table as CSV or Parquet")
    header = find_header(name, data, expected, options.separator)
    arrays, lines = split(name, data, header)
    sheet = _sheet(name, header.headings, list(map(_plain_cells, arrays)), lines, options, header.separator)
    sheet.notes.extend(notes)
    return sheet


def _parquet_sheet(name: str, data: bytes, options: ReadOptions) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        limits.check(name, "rows", rows, limits.ROWS)
        limits.check(name, "columns", width, limits.COLUMNS)
        limits.check(name, "cells", rows * width, limits.CELLS)
        frame = file.read().to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read {name} as Parquet: {error}") from None
    return frame_sheet(frame, name, options)


def _sheet(
    name: str,
    headings: list[str],
    arrays: list[pa.Array],
    lines: np.ndarray,
    options: ReadOptions,
    separator: str | None = None,
    lists: Sequence[dict[str, Any]] = (),
) -> Sheet:
    origin, lists = Origin(name, options, arrays, separator), lists or [{}] * len(arrays)
    columns = [
        (column_name(heading) or f"unnamed_{i}", Column(heading.strip(), cells, lines, origin, found))
        for i, (heading, cells, found) in enumerate(zip(headings, origin.cells, lists, strict=True), 1)
        if heading.strip() or cells.null_count < len(cells)
    ]
    return Sheet(name, len(lines), columns, [])


def _from_pandas(values: pd.Series | pd.Index, lists: dict[str, Any]) -> pa.Array:
    """Plain cells. Each list of numbers is put in `lists`, under the text that its cell is given."""
    try:
        array = pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if pa.types.is_duration(array.type):
            array = pa.array(array.to_pandas() / pd.Timedelta(seconds=1))
        if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
            return _plain_cells(array)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    texts = [
        None if empty else _as_text(value, lists).encode(errors="backslashreplace")
        for value, empty in zip(values, values.isna(), strict=True)
    ]
    return _plain_cells(pa.array(texts, pa.large_string()))


def _as_text(value: Any, lists: dict[str, Any]) -> str:
    """What a CSV file would hold. But printing an array is slow and loses digits, so a digest stands for it."""
    if is_list(value) and not isinstance(value, str):
        with suppress(ValueError):
            digest = f"list {hashlib.sha256(as_array(value).tobytes()).hexdigest()}"
            lists.setdefault(digest, value)
            return digest
    return label(value)


def _plain_cells(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Integers, float64 or trimmed text, with null for every kind of empty."""
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
        array = pc.if_else(pc.is_nan(array), None, array)
    elif not pa.types.is_integer(array.type):
        array = pc.utf8_trim_whitespace(array.cast(pa.large_string()))
        array = pc.if_else(pc.equal(array, ""), None, array)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _refuse_totals(sheet: Sheet) -> None:
    """A spreadsheet's closing sum would pass for one more round, or for an arm with a huge reward."""
    column = next(column for _, column in sheet.columns if column.cells[-1].is_valid)
    pattern = r"(grand )?totals?:?|sum|summe|gesamt|average"
    if column.origin.separator and matches(column.cells[-1:], pattern)[0]:
        totals = matches(column.cells, pattern)
        if totals.sum() == 1:
            column.refuse(totals, "starts what looks like a row of totals; remove that row")
