"""Splits CSV or TSV text into headings and columns of text."""

import csv
import io
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchbandit import limits
from torchbandit.data.cells import plain_cells
from torchbandit.data.grid import TITLE_ROWS, Grid, check_size, merit
from torchbandit.errors import InputError

_SEPARATORS = ",;\t|"
_BATCH_ROWS = 500  # larger batches keep the garbage collector busy


class Header(NamedTuple):
    headings: list[str]
    separator: str
    line: int  # its last line, counted from 1


def read_delimited(name: str, data: bytes, expected: Collection[str], separator: str | None) -> Grid:
    header = _find_header(name, data, expected, separator)
    arrays, lines = _split(name, data, header)
    return Grid(name, header.headings, list(map(plain_cells, arrays)), lines, "line", header.separator)


def _find_header(name: str, data: bytes, expected: Collection[str], separator: str | None) -> Header:
    """The row and separator that look most like it."""
    head = data[:1_000_000].decode(errors="ignore")
    candidates = []
    for mark in separator or _SEPARATORS:
        reader = _reader(io.StringIO(head), mark, strict=False)
        rows = [Header(row, mark, reader.line_num) for row in islice(reader, TITLE_ROWS + 1) if any(row)]
        for row, below in zip(rows, rows[1:] + rows[-1:], strict=True):
            candidates.append((merit(row.headings, row.line, below.headings, expected), row))
    if not candidates:
        raise InputError(f"{name} is empty")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _split(name: str, data: bytes, header: Header) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns below the header, and the line that each row starts on."""
    body = b"".join(data.split(b"\n", header.line)[header.line :]).rstrip(b"\n")
    rows = body.count(b"\n") + 1
    check_size(name, rows, len(header.headings), "lines")
    table = _split_regular(body, header)
    if table is not None and len(table) == rows:
        return table.columns, header.line + 1 + np.arange(rows)

    records = _records(name, body, header)
    lines: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in header.headings]
    while batch := list(islice(records, _BATCH_ROWS)):
        starts, fields = zip(*batch, strict=True)
        lines += starts
        for column, cells in zip(chunks, zip(*fields, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.array(lines, np.int64)


def _split_regular(body: bytes, header: Header) -> pa.Table | None:
    """Arrow is several times faster than `csv`, but cannot number lines or pass over odd ones."""
    if f'{header.separator} "'.encode() in body:  # nor does it see a quote that follows a space
        return None
    names = [str(i) for i in range(len(header.headings))]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=header.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None


def _records(name: str, body: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    width = len(header.headings)
    named = max((i + 1 for i, heading in enumerate(header.headings) if heading.strip()), default=0)
    reader = _reader(io.TextIOWrapper(io.BytesIO(body), "utf-8"), header.separator, strict=True)
    line = header.line + 1
    try:
        for row in reader:
            if len(row) == width:
                yield line, row
            elif "".join(row).strip().strip("`"):  # neither blank nor the end of a code fence
                if len(row) < named or "".join(row[width:]).strip():
                    raise InputError(
                        f"{name}, line {line}: {len(row)} fields, but the header on line {header.line} "
                        f"has {named}; a value with {header.separator!r} in it needs quotes"
                    )
                yield line, (row + [""] * width)[:width]
            line = header.line + 1 + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: a quote is misplaced or never closed ({error})") from None


def _reader(text: io.TextIOBase, separator: str, strict: bool):  # type: ignore[no-untyped-def]
    csv.field_size_limit(limits.BYTES)  # a prompt can be longer than the default allows
    return csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
