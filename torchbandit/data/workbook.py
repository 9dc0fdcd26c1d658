"""Finds the table in a spreadsheet's own file: .xlsx, .xlsm, .xlsb, .xls or .ods."""

import io
import zipfile
from collections.abc import Collection
from datetime import timedelta
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torchbandit import limits
from torchbandit.data.column import folded, label
from torchbandit.data.grid import TITLE_ROWS, Grid, Merit, check_size, merit
from torchbandit.errors import InputError


def read_workbook(
    name: str, data: bytes, expected: Collection[str], wanted: Collection[str], taken: Collection[str]
) -> Grid:
    """The one sheet with most of the `expected` columns, of those `wanted`. One that is `taken` comes last."""
    sheets = {f"{name}, sheet {sheet.name!r}": sheet for sheet in _sheets(name, data, wanted) if sheet.end}
    if not sheets:
        raise InputError(f"{name} is empty")
    headers = {place: _header(sheet, expected) for place, sheet in sheets.items()}
    # A wide table has none of the names. It differs from a page of notes in having more than a key and a value.
    ranks = {place: (h.expected, place not in taken, h.expected > 0 or h.words > 2) for place, h in headers.items()}
    best, *as_good = (place for place in ranks if ranks[place] == max(ranks.values()))
    if as_good:
        names = ", ".join(repr(sheets[place].name) for place in (best, *as_good))
        raise InputError(f"{name}: the table could be on any of the sheets {names}; name it with the option sheets")
    top = -headers[best].earliness
    rows = _rows(sheets[best])[top - 1 :]
    columns = ((label(heading), list(map(_value, cells))) for heading, *cells in zip(*rows, strict=True))
    return Grid(best, columns, top + np.arange(1, len(rows)))


def _sheets(name: str, data: bytes, wanted: Collection[str]) -> list[CalamineSheet]:
    try:
        if data.startswith(b"PK"):
            size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.check(name, "bytes, uncompressed,", size, limits.BYTES)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        chosen = [page for page in pages if folded(page.name) in {folded(label(title)) for title in wanted}]
        if wanted and not chosen and len(pages) > 1:
            raise InputError(f"sheets names {list(wanted)}, but {name} has {[page.name for page in pages]}")
        chosen = chosen or [page for page in pages if page.visible == SheetVisibleEnum.Visible]
        return [book.get_sheet_by_name(page.name) for page in chosen]
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{name} is a workbook or an archive that cannot be read as a workbook: {error}") from None


def _header(sheet: CalamineSheet, expected: Collection[str]) -> Merit:
    rows = _rows(sheet, (sheet.start or (0, 0))[0] + TITLE_ROWS)
    filled = [(line, row) for line, row in enumerate(rows, 1) if any(cell != "" for cell in row) or line == len(rows)]
    return max(merit(list(map(label, row)), line, row, expected) for line, row in filled)


def _rows(sheet: CalamineSheet, count: int | None = None) -> list[list[Any]]:
    """From row 1. A cell that is merged down several rows holds for each of them."""
    last_row, last_column = sheet.end or (0, 0)
    check_size(f"sheet {sheet.name!r}", last_row + 1, last_column + 1)
    rows = sheet.to_python(skip_empty_area=False, nrows=count)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left <= last_column else ():
            row[left] = rows[top][left]
    return rows


def _value(cell: Any) -> Any:
    if isinstance(cell, timedelta):  # as the spreadsheet shows it, since the heading may name any unit of time
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return None if cell == "" else cell
