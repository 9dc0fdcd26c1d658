"""Splits CSV or TSV text into headings and columns of text."""

import csv
import io
from array import array
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, tee
from typing import Any

import numpy as np
import pyarrow as pa

from torchbandit import limits
from torchbandit.data.grid import TITLE_ROWS, Grid, check_size, merit
from torchbandit.errors import InputError

_SEPARATORS = ",;\t|"
_BATCH_ROWS = 500  # larger batches keep the garbage collector busy


def read_delimited(name: str, data: bytes, expected: Collection[str], separator: str | None) -> Grid:
    csv.field_size_limit(limits.BYTES)  # a prompt can be longer than the default allows
    headings, separator, top = _find_header(name, data, expected, separator)
    width, lines = len(headings), array("q")
    check_size(name, data.rstrip(b"\n").count(b"\n") + 1 - top, width, "lines")
    body, again = tee(islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), top, None))
    reader, done = csv.reader(body, delimiter=separator, skipinitialspace=True), 0
    chunks: list[list[pa.Array]] = [[] for _ in headings]
    while rows := list(islice(reader, _BATCH_ROWS)):
        written, first, done = list(islice(again, reader.line_num - done)), top + 1 + done, reader.line_num
        starts: Iterable[int] = range(first, first + len(rows))
        if len(written) > len(rows) or set(map(len, rows)) != {width}:
            mended = dict(_mended(name, rows, written, first, headings, top, reader.dialect))
            starts, rows = mended, list(mended.values())
        lines.extend(starts)
        for column, cells in zip(chunks, zip(*rows, strict=True), strict=False):
            column.append(pa.array(cells, pa.large_string()))
    columns = ((heading, pa.chunked_array(chunks.pop(0), pa.large_string())) for heading in headings)
    return Grid(name, columns, np.array(lines), "line", separator)


def _mended(
    name: str, rows: list[list[str]], written: list[str], first: int, headings: list[str], top: int, dialect: Any
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line and a field for each heading. `written` starts on line `first`."""
    width, at = len(headings), 0
    named = max((i + 1 for i, heading in enumerate(headings) if heading.strip()), default=0)
    for row in rows:
        line, text = first + at, "".join(row)
        if more := text.count("\n"):  # a stray quote must not swallow the rows below it
            try:
                next(csv.reader(written[at : at + 1 + more], dialect, strict=True))
            except csv.Error as error:
                raise InputError(f"{name}, line {line}: a quote is misplaced or never closed ({error})") from None
        at += 1 + more
        if len(row) == width or text.strip().strip("`"):  # neither blank nor the end of a code fence
            if len(row) < named or "".join(row[width:]).strip():
                raise InputError(
                    f"{name}, line {line}: {len(row)} fields, but the header on line {top} has {named}; "
                    f"a value with {dialect.delimiter!r} in it needs quotes"
                )
            yield line, (row + [""] * width)[:width]


def _find_header(
    name: str, data: bytes, expected: Collection[str], separator: str | None
) -> tuple[list[str], str, int]:
    """The row and separator that look most like it, and its last line."""
    head = data[:1_000_000].decode(errors="ignore")
    candidates = []
    for mark in separator or _SEPARATORS:
        reader = csv.reader(io.StringIO(head), delimiter=mark, skipinitialspace=True)
        rows = [(row, reader.line_num) for row in islice(reader, TITLE_ROWS + 1) if any(row)]
        for (row, line), (below, _) in zip(rows, rows[1:] + rows[-1:], strict=True):
            candidates.append((merit(row, line, below, expected), (row, mark, line)))
    if not candidates:
        raise InputError(f"{name} is empty")
    return max(candidates, key=lambda candidate: candidate[0])[1]
