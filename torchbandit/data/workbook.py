"""Finds the table in a spreadsheet's own file: .xlsx, .xlsm, .xlsb, .xls or .ods."""

import io
import zipfile
from collections.abc import Collection
from datetime import timedelta
from itertools import zip_longest
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torchbandit import limits
from torchbandit.data.cells import from_values
from torchbandit.data.column import folded, label
from torchbandit.data.grid import TITLE_ROWS, Grid, Merit, check_size, merit
from torchbandit.errors import InputError

_ZIP = b"PK\x03\x04"
SIGNATURES = (_ZIP, b"\xd0\xcf\x11\xe0")


def read_workbook(
    name: str, data: bytes, expected: Collection[str], wanted: Collection[str], taken: Collection[str]
) -> Grid:
    """The one sheet with most of the `expected` columns, of those `wanted`. One that is `taken` comes last."""
    sheets = _sheets(name, data, wanted)
    headers = {place: _header(sheet, expected) for place, sheet in sheets.items()}
    # A wide table has none of the names. It differs from a page of notes in having more than a key and a value.
    ranks = {
        place: (found.expected, place not in taken, found.expected > 0 or found.words > 2)
        for place, found in headers.items()
    }
    best = [place for place in ranks if ranks[place] == max(ranks.values())]
    if len(best) > 1:
        names = ", ".join(repr(sheets[place].name) for place in best)
        raise InputError(f"{name}: the table could be on any of the sheets {names}; name it with the option sheets")
    return _grid(best[0], sheets[best[0]], -headers[best[0]].earliness)


def _sheets(name: str, data: bytes, wanted: Collection[str]) -> dict[str, CalamineSheet]:
    """Those that have cells, by the name that messages give them."""
    try:
        if data.startswith(_ZIP):
            size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.check(name, "bytes, uncompressed,", size, limits.BYTES)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        chosen = [page for page in pages if folded(page.name) in {folded(label(title)) for title in wanted}]
        if wanted and not chosen and len(pages) > 1:
            raise InputError(f"sheets names {list(wanted)}, but {name} has {[page.name for page in pages]}")
        chosen = chosen or [page for page in pages if page.visible == SheetVisibleEnum.Visible]
        sheets = [book.get_sheet_by_name(page.name) for page in chosen]
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{name} is a workbook or an archive that cannot be read as a workbook: {error}") from None
    if found := {f"{name}, sheet {sheet.name!r}": sheet for sheet in sheets if sheet.end}:
        return found
    raise InputError(f"{name} is empty")


def _header(sheet: CalamineSheet, expected: Collection[str]) -> Merit:
    rows = _rows(sheet, (sheet.start or (0, 0))[0] + TITLE_ROWS)
    return max(
        merit([label(cell) for cell in row], line, row, expected)
        for line, row in enumerate(rows, 1)
        if any(cell != "" for cell in row) or line == len(rows)
    )


def _rows(sheet: CalamineSheet, count: int | None = None) -> list[list[Any]]:
    """From row 1. A cell that is merged down several rows holds for each of them."""
    last_row, last_column = sheet.end or (0, 0)
    check_size(f"sheet {sheet.name!r}", last_row + 1, last_column + 1)
    rows = sheet.to_python(skip_empty_area=False, nrows=count)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left <= last_column else ():
            row[left] = rows[top][left]
    return rows


def _grid(name: str, sheet: CalamineSheet, header: int) -> Grid:
    headings, *body = _rows(sheet)[header - 1 :]
    columns = list(zip_longest(*body)) or [()] * len(headings)
    arrays = [from_values(list(map(_value, cells)), {}) for cells in columns]
    return Grid(name, list(map(label, headings)), arrays, header + 1 + np.arange(len(body)))


def _value(cell: Any) -> Any:
    if isinstance(cell, timedelta):  # as the spreadsheet shows it, since the heading may name any unit of time
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return None if cell == "" else cell
