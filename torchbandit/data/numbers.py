"""Numbers as people write them: 1,234.5 or 1.234,5 or $3 or (2) or 50% or TRUE."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.data.column import EITHER_MARK, Column, Origin, as_mask, matches

_MISSING = r"nan?|n/a|n\.a\.|<na>|null|none|missing|unknown|[-\x{2013}\x{2014}?.]|#n/a|#[a-z/0]+[!?]"
_TRUE, _FALSE = "true|yes", "false|no"
_OTHER = {".": ",", ",": "."}
_WRITTEN = (
    r"(?P<open>\(?)(?P<sign>[+-]?)(?P<currency>\p{Sc}?) ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][+-]?\d+)?)"
    r"(?P<close>[)-]?)(?P<unit> ?[%\p{Sc}]| [a-zA-Zμ°/]{1,8})?"
)


def to_numbers(column: Column) -> np.ndarray:
    """Finite float64 [rows], NaN where a cell is empty or says that its value is missing."""
    values = _cast(column)
    if values is None:
        values = _parse(column)
    column.refuse(np.isinf(values), "is not a finite number")
    return values


def looks_numeric(column: Column) -> bool:
    """Whether most distinct cells are numbers, so that the rest are mistakes rather than categories."""
    if _cast(column) is not None:
        padded = column.is_text and matches(column.cells, r"0\d+").any()  # 007 is a code
        return not padded
    texts = _tidy(column.distinct[1])
    texts = texts.filter(pa.array(~matches(texts, _MISSING)))
    words = matches(texts, f"{_TRUE}|{_FALSE}")
    numeric = matches(texts, _WRITTEN)
    if numeric.any():
        found = pc.extract_regex(texts.filter(pa.array(numeric)), f"^{_WRITTEN}$")
        if len(set(found.field("unit").unique().to_pylist()) - {""}) > 1:  # 1 day, 1 week, 1 month
            return False
        numeric = _fits(found.field("digits"), ".") | _fits(found.field("digits"), ",")
    return bool(words.all() or numeric.sum() > (~words).sum() / 2)


def _cast(column: Column) -> np.ndarray | None:
    """The fast way, for a column of bare numbers whose decimal mark is beyond doubt."""
    if not column.is_text:
        return column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    given = column.origin.options.decimal
    for mark in given or ".,":
        if mark == "," and pc.any(pc.match_substring(column.cells, ".")).as_py():
            continue
        try:
            for cells in (column.cells[:100], column.cells):  # a failing cast is slow, so try a few first
                values = (cells if mark == "." else pc.replace_substring(cells, ",", ".")).cast(pa.float64())
        except pa.ArrowInvalid:
            continue
        marked = column.cells.filter(pc.match_substring(column.cells, mark))[:100]
        doubtful = len(marked) and matches(marked, EITHER_MARK).all()
        if given or not doubtful or _mark_of_file(column.origin, mark) == mark:
            return values.to_numpy(zero_copy_only=False)
    return None


def _parse(column: Column) -> np.ndarray:
    codes, texts = column.distinct
    texts = _tidy(texts)
    found = pc.extract_regex(texts, f"^{_WRITTEN}$")
    part = {field.name: cells.fill_null("") for field, cells in zip(found.type, found.flatten(), strict=True)}

    def has(name: str, text: str) -> np.ndarray:
        return as_mask(pc.match_substring(part[name], text))

    def by_row(flags: np.ndarray) -> np.ndarray:
        return np.append(flags, False)[codes]

    digits = part["digits"]
    mark = column.origin.options.decimal or _decimal_mark(column, digits)
    minuses = sum(has(name, "-").astype(int) for name in ("sign", "late_sign", "close")) + has("open", "(")
    readable = _fits(digits, mark) & (has("open", "(") == has("close", ")")) & (minuses < 2)
    true, false = matches(texts, _TRUE), matches(texts, _FALSE)
    unreadable = ~(readable | true | false | matches(texts, _MISSING))
    other_mark = _fits(digits, _OTHER[mark]) & ~_fits(digits, mark)
    column.refuse(by_row(other_mark), f"is not a number with {mark!r} as its decimal mark")
    column.refuse(by_row(unreadable), "is not a number")

    currency, unit = part["currency"], pc.utf8_ltrim(part["unit"], " ")
    units = pc.if_else(pc.equal(unit, ""), currency, unit)
    if named := [text for text in units.unique().to_pylist() if text]:
        strays = ~as_mask(pc.is_in(units, pa.array(["", named[0]], units.type)))
        column.refuse(by_row(strays), f"is not in {named[0]!r} like those above")

    bare = pc.replace_substring_regex(digits, f"[' {_OTHER[mark]}]", "")
    bare = pc.if_else(readable, pc.replace_substring(bare, ",", "."), None)
    values = bare.cast(pa.float64()).to_numpy(zero_copy_only=False) * (1 - 2 * minuses)
    values = np.select([true, false, has("unit", "%")], [1.0, 0.0, values / 100], values)
    return np.append(values, np.nan)[codes]


def _tidy(texts: pa.Array) -> pa.Array:
    """Full-width digits, no-break spaces and typographic signs become their plain forms."""
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return texts
    texts = pc.utf8_normalize(texts, "NFKC")
    return pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), "\u2019", "'")


def _fits(digits: pa.Array, mark: str) -> np.ndarray:
    group = f"[' {_OTHER[mark]}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+"
    return matches(digits, rf"(({whole})([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?")


def _decimal_mark(column: Column, digits: pa.Array) -> str:
    """The column's own cells decide; failing that the file's other numbers; failing that the user."""
    point, comma, doubtful = _fits(digits, "."), _fits(digits, ","), matches(digits, EITHER_MARK)
    if (point != comma).any() or not doubtful.any():
        return "." if point.sum() >= comma.sum() else ","

    written = {text[-4] for text in digits.filter(pa.array(doubtful)).to_pylist()}
    mark = _mark_of_file(column.origin, written.pop()) if len(written) == 1 else None
    if mark is None:
        why = "could have a decimal mark or a thousands mark; set the option decimal to '.' or ','"
        column.refuse(np.append(doubtful, False)[column.distinct[0]], why)
    return mark or "."


def _mark_of_file(origin: Origin, written: str) -> str | None:
    """The decimal mark, if the rest of the file settles it, for numbers like 1.250 with the mark `written`.

    That is taken for a thousands mark only when the other numbers and the separator both say so.
    """
    usual = "," if origin.separator == ";" else "."
    if origin.decimal_marks in ({written}, {usual}):
        return next(iter(origin.decimal_marks))
    return "." if written == usual == "." and not origin.decimal_marks else None
