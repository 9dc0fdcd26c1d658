"""What each format's reader gives, and how it tells the header from a title above it."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torchbandit import limits
from torchbandit.data.column import column_name

TITLE_ROWS = 100  # how far down the header may be


class Grid(NamedTuple):
    """Headings, and the plain cells under each.

    Attributes:
        lines: where each row is, counted in `unit`.
        lists: for each column, the lists of numbers that its cells stand for; empty if there are none.
    """

    name: str
    headings: list[str]
    arrays: list[pa.Array]
    lines: np.ndarray
    unit: str = "row"
    separator: str | None = None
    lists: Sequence[dict[str, Any]] = ()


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
