"""A column of a user's file, which remembers where each cell came from."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.data.options import ReadOptions
from torchbandit.errors import InputError

EITHER_MARK = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # a thousand times larger under one decimal mark than the other
SPREADSHEET_ERROR = r"#n/a|#[a-z/0]+[!?]"


@dataclass(frozen=True, eq=False)
class Origin:
    """The file or DataFrame that columns came from."""

    name: str
    options: ReadOptions
    cells: list[pa.Array]  # every column: one may settle another's decimal mark
    separator: str | None = None  # None unless it is delimited text
    unit: str = "row"  # in which places are counted

    @cached_property
    def decimal_marks(self) -> frozenset[str]:
        """The marks that some column of numbers shows to be decimal marks."""
        marks = set()
        for cells in self.cells:
            if pa.types.is_large_string(cells.type) and matches(cells.drop_null()[:100], r"[-+\d.,]+").all():
                telling = cells.filter(pa.array(~matches(cells, EITHER_MARK)))
                marks |= {mark for mark in ".," if matches(telling, rf"[^{mark}]*[{mark}]\d+").any()}
        return frozenset(marks)

    def place(self, line: int) -> str:
        return f"{self.unit} {line}"


@dataclass(frozen=True, eq=False)
class Column:
    heading: str  # as the user wrote it
    cells: pa.Array  # [rows] of numbers or trimmed text, null where empty
    lines: np.ndarray  # [rows]
    origin: Origin
    lists: Mapping[str, Any] = field(default_factory=dict)  # the list of numbers that a cell's text stands for
    headings: np.ndarray | None = None  # [rows], if the cells were gathered from several columns

    def __len__(self) -> int:
        return len(self.cells)

    def __str__(self) -> str:
        return f"{self.origin.name}, column {self.heading!r}"

    @property
    def is_text(self) -> bool:
        return not (pa.types.is_integer(self.cells.type) or pa.types.is_floating(self.cells.type))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, pa.Array]:
        """Each row's index into the distinct cells (-1 where empty), and those cells."""
        encoded = self.cells.dictionary_encode()
        return encoded.indices.fill_null(-1).to_numpy().astype(np.int64), encoded.dictionary

    @property
    def values(self) -> list[Any]:
        """The distinct cells as they were given."""
        cells = self.distinct[1].to_pylist()
        return [self.lists.get(cell, cell) for cell in cells] if self.lists else cells

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the column's distinct texts (-1 where empty), and those in natural order."""
        codes, texts = self.distinct[0], [label(cell) for cell in self.values]
        index = {text: i for i, text in enumerate(in_natural_order(set(texts)))}
        return np.array([*(index[text] for text in texts), -1])[codes], list(index)

    def is_listed(self, name: str, listed: Iterable[str]) -> bool:
        """Whether an option lists this column, by its heading or by our `name` for it."""
        return not {name, column_name(self.heading)}.isdisjoint(map(column_name, listed))

    def is_overruled(self, name: str) -> bool:
        """Whether the user has said what kind of feature it is."""
        return self.is_listed(name, (*self.origin.options.categories, *self.origin.options.numbers))

    def take(self, rows: np.ndarray) -> "Column":
        headings = None if self.headings is None else self.headings[rows]
        return replace(self, cells=self.cells.take(rows), lines=self.lines[rows], headings=headings)

    def refuse(self, bad: np.ndarray, why: str) -> None:
        """Raises for the first row where `bad` [rows] holds. `why` follows that cell's value."""
        if bad.any():
            row = bad.argmax()
            cell = self.cells[row].as_py()
            value = "the cell" if cell is None else repr(label(self.lists.get(cell, cell))[:60])
            more = f" ({bad.sum():,} such rows)" if bad.sum() > 1 else ""
            place = self.origin.place(self.lines[row])
            heading = self.heading if self.headings is None else self.headings[row]
            raise InputError(f"{self.origin.name}, {place}, column {heading!r}: {value} {why}{more}")

    def filled(self) -> "Column":
        self.refuse(as_mask(self.cells.is_null()), "is empty")
        return self

    def naming(self) -> "Column":
        """The column, if every cell can name an arm or a round."""
        if self.filled().is_text:
            codes, texts = self.distinct
            self.refuse(matches(texts, SPREADSHEET_ERROR)[codes], "is a spreadsheet's error, not a name")
        return self


def as_mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Which texts match the whole pattern, in any letter case."""
    return as_mask(pc.match_substring_regex(texts, f"(?i)^(?:{pattern})$"))


def label(value: Any) -> str:
    """A value as a name: the float 7.0 is "7", and an accent has one spelling."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value).strip())


@lru_cache(maxsize=16_384)
def folded(text: str) -> str:
    """What is left of a name without letter case, letter width, extra spaces or a closing full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


@lru_cache(maxsize=16_384)
def column_name(heading: Any) -> str:
    """The name that a heading stands for: "Cost (USD)" and "costUsd" are both cost_usd."""
    text = unicodedata.normalize("NFKC", str(heading)).strip()
    text = re.sub(r"(?<=^[Cc]ost)(?=[A-Z])|(?<=[a-z])(?=I[Dd]$)", "_", text)
    return re.sub(r"[\s\ufeff_()\[\]-]+", "_", text.casefold()).strip("_")


def in_natural_order(texts: Iterable[str]) -> list[str]:
    """Sorts q2 before q10."""
    digits = re.compile(r"[0-9]+")
    return sorted(texts, key=lambda text: (digits.sub(lambda run: run[0].zfill(40), text), text))
