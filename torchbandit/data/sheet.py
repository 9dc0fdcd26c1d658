"""The one reader: a file of any known format, or a DataFrame, as named columns."""

import gzip
import io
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
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchbandit import limits
from torchbandit.data import vowpal
from torchbandit.data.column import Column, Origin, as_mask, column_name, matches
from torchbandit.data.delimited import read_delimited
from torchbandit.data.grid import Grid, check_size, plain_cells
from torchbandit.data.headings import is_cost
from torchbandit.data.options import ReadOptions
from torchbandit.data.records import gather, json_rows, json_unit
from torchbandit.data.text import as_utf8
from torchbandit.data.workbook import read_workbook
from torchbandit.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

# Marks for a gap, each with what else a column holds if they are values there: a rating, or files' extensions.
_GAPS = {r"\\N": None, "--": r"\+\+?", r"\.[a-z]": r"\.[a-z]\w+"}


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: int
    columns: list[tuple[str, Column]]  # a name may repeat, which matters only if it is used
    notes: list[str]


def read_sheet(
    source: Source,
    argument: str,
    expected: Collection[str],
    options: ReadOptions,
    taken: Collection[str] = (),
    outcomes: Collection[str] = (),
) -> Sheet:
    """Reads `source`, less its blank rows.

    The `expected` column names tell a header from a title, and the table from a workbook's other sheets.
    `taken` names the sheets that the same call has read already, and `outcomes` the columns that must be numbers.
    """
    if isinstance(source, pd.DataFrame):
        sheet = frame_sheet(source, f"the {argument} DataFrame", options)
    elif isinstance(source, str | os.PathLike):
        sheet = _sheet(_read_file(os.fspath(source), expected, options, taken, outcomes), options)
    else:
        raise InputError(f"{argument} must be a path or a pandas DataFrame, not {type(source).__name__}")
    rows = np.flatnonzero(np.any([as_mask(column.cells.is_valid()) for _, column in sheet.columns], 0))
    if not len(rows):
        raise InputError(f"{sheet.name} has no rows of data")
    if len(rows) < sheet.rows:
        sheet = Sheet(sheet.name, len(rows), [(name, column.take(rows)) for name, column in sheet.columns], sheet.notes)
    return sheet


def frame_sheet(frame: pd.DataFrame, name: str, options: ReadOptions) -> Sheet:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame, not {type(frame).__name__}")
    return _sheet(_frame_grid(name, frame), options)


def _read_file(
    name: str, expected: Collection[str], options: ReadOptions, taken: Collection[str], outcomes: Collection[str]
) -> Grid:
    """The content tells the format."""
    data, numbers = _read_bytes(name), {*outcomes, *map(column_name, options.numbers)}
    categories = set(map(column_name, options.categories))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(name, data, expected, options.sheets, taken)
    if (is_parquet := data.startswith(b"PAR1")) or re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        try:
            return _frame_grid(name, _parquet(name, data) if is_parquet else _stata(data, numbers, categories))
        except InputError:
            raise
        except Exception as error:  # pandas raises a dozen kinds on a damaged file
            raise InputError(f"cannot read {name} as {'Parquet' if is_parquet else 'Stata'}: {error}") from None
    if re.match(rb"\x80[\x02-\x05]", data):
        raise InputError(f"{name} is a pickle, which could run code; save the table as CSV or Parquet")
    data, notes = as_utf8(name, data, options.encoding)
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)", data):
        raise InputError(f"{name} is HTML or XML; save the table as CSV or Parquet")
    needed = {*expected, *numbers, *categories}
    if unit := json_unit(data):
        rows = json_rows(name, data.decode(), unit)
        is_dsjson = vowpal.is_dsjson(data)
        grid = vowpal.read_dsjson(name, rows, unit, needed) if is_dsjson else gather(name, rows, unit, needed, {})
    elif vowpal.is_text(data):
        grid = vowpal.read_text(name, data.decode(), needed)
    else:
        grid = read_delimited(name, data, expected, options.separator)
    return grid._replace(notes=[*notes, *grid.notes])


def _read_bytes(name: str) -> bytes:
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise InputError(f"{name} is a URL; download it and give the file's path")
    try:
        path, data = Path(name).expanduser(), io.BytesIO()
        limits.check(name, "bytes", path.stat().st_size, limits.BYTES)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while data.write(stream.read(1 << 24)):
                limits.check(name, "bytes or more, uncompressed,", data.tell(), limits.BYTES)
    except (OSError, EOFError, RuntimeError, zlib.error) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    return data.getvalue()


def _parquet(name: str, data: bytes) -> pd.DataFrame:
    file = pq.ParquetFile(pa.BufferReader(data))
    check_size(name, file.metadata.num_rows, file.metadata.num_columns)
    return file.read().to_pandas(integer_object_nulls=True)


def _stata(data: bytes, numbers: Collection[str], categories: Collection[str]) -> pd.DataFrame:
    """Value labels stand for the codes where each code has its own, except in the columns that must be `numbers`."""
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as file:
        frame, tables = file.read(limits.ROWS + 1), file.value_labels()
        for heading, table in zip(frame, file._lbllist, strict=True):  # no public attribute pairs the two
            labels = frame[heading].map(tables.get(table, {}))
            if (name := column_name(heading)) in categories:
                frame[heading] = labels.astype(object).fillna(frame[heading])
            elif name not in numbers and not is_cost(name) and labels.nunique() == frame[heading].nunique():
                frame[heading] = labels
    return frame


def _frame_grid(name: str, frame: pd.DataFrame) -> Grid:
    limits.check(name, "rows", len(frame), limits.ROWS)
    limits.check(name, "columns", frame.shape[1], limits.COLUMNS)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    columns = [*((level, frame.index.get_level_values(level)) for level in levels), *frame.items()]
    return Grid(name, columns, np.arange(len(frame)))


def _sheet(grid: Grid, options: ReadOptions) -> Sheet:
    origin, columns = Origin(grid.name, options, [], grid.separator, grid.unit), []
    as_written = set(map(column_name, options.categories))
    for i, (heading, values) in enumerate(grid.columns, 1):
        lists: dict[str, Any] = {}
        name, heading, cells = column_name(str(heading)), str(heading).strip(), plain_cells(values, lists)
        origin.cells.append(cells := cells if name in as_written else _with_gaps(cells))
        if heading or cells.null_count < len(cells):
            columns.append((name or f"unnamed_{i}", Column(heading, cells, grid.lines, origin, lists)))
    return Sheet(grid.name, len(grid.lines), columns, list(grid.notes))


def _with_gaps(cells: pa.Array) -> pa.Array:
    """Null where a database, an ad report or Stata has marked a gap."""
    if pa.types.is_large_string(cells.type):
        short = cells.filter(pc.equal(pc.binary_length(cells), 2)).unique()
        for mark, unless in _GAPS.items():
            if matches(short, mark).any() and not (unless and matches(cells, unless).any()):
                cells = pc.if_else(matches(cells, mark), None, cells)
    return cells
