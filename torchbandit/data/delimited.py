"""Splits CSV or TSV text into headings and columns of text."""

import csv
import io
from array import array
from collections.abc import Collection, Iterator
from itertools import chain, islice, tee

import numpy as np
import pyarrow as pa

from torchbandit import limits
from torchbandit.data.grid import TITLE_ROWS, Grid, check_size, merit
from torchbandit.errors import InputError

_SEPARATORS = ",;\t|"
_BATCH_ROWS = 2_000  # that are Python's strings at one time


def read_delimited(name: str, data: bytes, expected: Collection[str], separator: str | None) -> Grid:
    csv.field_size_limit(limits.BYTES)  # a prompt can be longer than the default allows
    headings, separator, top = _find_header(name, data, expected, separator)
    width, lines = len(headings), array("q")
    named = max((i + 1 for i, heading in enumerate(headings) if heading.strip()), default=0)
    check_size(name, data.rstrip(b"\n").count(b"\n") + 1 - top, width, "lines")

    def rows() -> Iterator[list[str]]:
        body, again = tee(islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), top, None))
        reader, line = csv.reader(body, delimiter=separator, skipinitialspace=True), top + 1
        try:
            for row in reader:
                written = next(again)
                if more := top + reader.line_num - line:  # a stray quote must not swallow the rows below it
                    next(csv.reader([written, *islice(again, more)], reader.dialect, strict=True))
                if len(row) == width or "".join(row).strip().strip("`"):  # neither blank nor the end of a code fence
                    if len(row) != width and (len(row) < named or "".join(row[width:]).strip()):
                        raise InputError(
                            f"{name}, line {line}: {len(row)} fields, but the header on line {top} "
                            f"has {named}; a value with {separator!r} in it needs quotes"
                        )
                    lines.append(line)
                    yield row if len(row) == width else (row + [""] * width)[:width]
                line = top + 1 + reader.line_num
        except csv.Error as error:
            raise InputError(f"{name}, line {line}: a quote is misplaced or never closed ({error})") from None

    cells = chain.from_iterable(rows())
    chunks: list[list[pa.Array]] = [[] for _ in headings]
    while batch := list(islice(cells, _BATCH_ROWS * width)):
        for i, column in enumerate(chunks):
            column.append(pa.array(batch[i::width], pa.large_string()))
    columns = ((heading, pa.chunked_array(chunks.pop(0), pa.large_string())) for heading in headings)
    return Grid(name, columns, np.array(lines), "line", separator)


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
