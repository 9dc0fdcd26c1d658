"""The one reader: a text file, a workbook, JSON, a Parquet file or a DataFrame, as named columns."""

import gzip
import os
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchbandit import limits
from torchbandit.data import workbook
from torchbandit.data.cells import from_pandas
from torchbandit.data.column import Column, Origin, as_mask, column_name
from torchbandit.data.delimited import read_delimited
from torchbandit.data.grid import Grid, check_size
from torchbandit.data.options import ReadOptions
from torchbandit.data.records import is_json, read_records
from torchbandit.data.text import as_utf8
from torchbandit.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_OTHER_FORMATS = {
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"ARROW1": "an Arrow file",
    rb"SQLite format 3": "an SQLite database",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML",
}


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: int
    columns: list[tuple[str, Column]]  # a name may repeat, which matters only if it is used
    notes: list[str]


def read_sheet(
    source: Source, argument: str, expected: Collection[str], options: ReadOptions, taken: Collection[str] = ()
) -> Sheet:
    """Reads `source`, less its blank rows.

    The `expected` column names tell a header from a title, and the table from a workbook's other sheets.
    `taken` names the sheets that the same call has read already.
    """
    if isinstance(source, pd.DataFrame):
        sheet = frame_sheet(source, f"the {argument} DataFrame", options)
    elif isinstance(source, str | os.PathLike):
        grid, notes = _read_file(source, expected, options, taken)
        sheet = _sheet(grid, options, notes)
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
    return sheet


def frame_sheet(frame: pd.DataFrame, name: str, options: ReadOptions) -> Sheet:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    return _sheet(_frame_grid(frame, name), options, [])


def _read_file(
    path: str | os.PathLike[str], expected: Collection[str], options: ReadOptions, taken: Collection[str]
) -> tuple[Grid, list[str]]:
    """The content tells the format. With the cells come any notes on how they were decoded."""
    name, data = os.fspath(path), _read_bytes(path)
    if data.startswith(b"PAR1"):
        return _parquet_grid(name, data), []
    if data.startswith(workbook.SIGNATURES):
        return workbook.read_workbook(name, data, expected, options.sheets, taken), []
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise InputError(f"{name} is {kind}; save the table as CSV or Parquet")
    data, notes = as_utf8(name, data, options.encoding)
    return read_records(name, data) if is_json(data) else read_delimited(name, data, expected, options.separator), notes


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


def _parquet_grid(name: str, data: bytes) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:  # pandas' own, on damaged metadata
        raise InputError(f"cannot read {name} as Parquet: {error}") from None
    return _frame_grid(frame, name)


def _frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    limits.check(name, "rows", len(frame), limits.ROWS)
    limits.check(name, "columns", frame.shape[1], limits.COLUMNS)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    series = [*((level, frame.index.get_level_values(level)) for level in levels), *frame.items()]
    lists: list[dict[str, Any]] = [{} for _ in series]
    arrays = [from_pandas(values, found) for (_, values), found in zip(series, lists, strict=True)]
    return Grid(name, [str(heading) for heading, _ in series], arrays, np.arange(len(frame)), lists=lists)


def _sheet(grid: Grid, options: ReadOptions, notes: list[str]) -> Sheet:
    origin = Origin(grid.name, options, grid.arrays, grid.separator, grid.unit)
    lists = grid.lists or [{}] * len(grid.arrays)
    columns = [
        (column_name(heading) or f"unnamed_{i}", Column(heading.strip(), cells, grid.lines, origin, found))
        for i, (heading, cells, found) in enumerate(zip(grid.headings, grid.arrays, lists, strict=True), 1)
        if heading.strip() or cells.null_count < len(cells)
    ]
    return Sheet(grid.name, len(grid.lines), columns, notes)
