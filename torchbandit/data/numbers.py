"""Numbers as people write them: 1,234.5 or 1.234,5 or $3 or (2) or 50% or TRUE."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.data.column import Column, as_mask, matches

_MISSING = r"nan?|n/a|n\.a\.|<na>|null|none|missing|unknown|[-\x{2013}\x{2014}?.]|#n/a|#[a-z/0]+[!?]"
_TRUE, _FALSE = "true|yes", "false|no"
_EITHER_MARK = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # a thousand times larger under one mark than the other
_OTHER = {".": ",", ",": "."}
_WRITTEN = (
    r"(?P<open>\(?)(?P<sign>[+-]?)(?P<currency>\p{Sc}?) ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][+-]?\d+)?)"
    r"(?P<close>[)-]?)(?P<unit> ?[%\p{Sc}]| [\pL/°]{1,8})?"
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
    texts = texts.filter(~matches(texts, _MISSING))
    words = matches(texts, f"{_TRUE}|{_FALSE}")
    numeric = matches(texts, _WRITTEN)
    if numeric.any():
        digits = pc.extract_regex(texts.filter(numeric), f"^{_WRITTEN}$").field("digits")
        numeric = _fits(digits, ".") | _fits(digits, ",")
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
        if given or not len(marked) or not matches(marked, _EITHER_MARK).all():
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


def _votes(digits: pa.Array) -> dict[str, int]:
    """For each decimal mark, how many cells can be read only with it."""
    point, comma = _fits(digits, "."), _fits(digits, ",")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def _decimal_mark(column: Column, digits: pa.Array) -> str:
    """The column's own cells decide; failing that the file's other numbers; failing that the user."""
    votes, doubtful = _votes(digits), matches(digits, _EITHER_MARK)
    if any(votes.values()) or not doubtful.any():
        return max(votes, key=votes.__getitem__)

    origin, elsewhere = column.origin, set()
    for cells in origin.cells:
        if pa.types.is_large_string(cells.type) and matches(cells.drop_null()[:100], r"[-+\d.,]+").all():
            elsewhere |= {mark for mark, count in _votes(pc.utf8_ltrim(cells, "+-")).items() if count}
    written = {text[-4] for text in digits.filter(doubtful).to_pylist()}
    usual = "," if origin.separator == ";" else "."
    if len(written) == 1 and elsewhere in (written, {usual}):
        return elsewhere.pop()
    if not (written == {"."} == {usual} and not elsewhere):
        why = "could have a decimal mark or a thousands mark; set the option decimal to '.' or ','"
        column.refuse(np.append(doubtful, False)[column.distinct[0]], why)
    return "."
