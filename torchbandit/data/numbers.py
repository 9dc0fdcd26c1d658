"""Numbers as people write them: 1,234.5 or 1.234,5 or $3 or (2) or 50% or 1.2 k or 0:01:30 or TRUE."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.data import units
from torchbandit.data.column import EITHER_MARK, SPREADSHEET_ERROR, Column, as_mask, matches
from torchbandit.errors import InputError

_DASH = r"[-\x{2013}\x{2014}]"
MISSING = rf"nan?|n/a|n\.a\.|<na>|null|none|missing|unknown|{_DASH}{{1,3}}|\\N|\?|\.[a-z]?|{SPREADSHEET_ERROR}"
_TRUE, _FALSE = "true|yes", "false|no"
# These count only in a column with nothing else: among numbers, a T or an N is a remark.
_ALSO_TRUE = r"y|t|on|pass(ed)?|success|correct|wahr|ja|vrai|oui|verdadero|verdadeiro|vero|waar|s[ií]|[✓✔✅]\x{fe0f}?"
_ALSO_FALSE = r"n|f|off|fail(ed|ure)?|incorrect|wrong|falsch|nein|faux|non|falso|onwaar|nee|[✗✘❌]"
_OTHER = {".": ",", ",": "."}
_WRITTEN = (
    rf"(?P<open>\(?)(?P<sign>[+-]?) *(?P<currency>{units.CURRENCY})? *(?P<late_sign>[-(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][+-]?\d+)?)"
    r"(?P<close>[)-]?)(?P<unit> *%| *[a-zA-Zμ°/]{1,12})??"
    rf"(?: *(?P<late_currency>{units.CURRENCY}))?(?P<late_close>\)?)"
)
_NO_MONEY = rf"({units.CURRENCY}) *{_DASH}[ ?]*|{_DASH}[ ?]*({units.CURRENCY})"  # 0, in the accounting format


def to_numbers(column: Column) -> np.ndarray:
    """Finite float64 [rows], NaN where a cell is empty or says that its value is missing."""
    if (values := _cast(column)) is None:
        values = _parse(column)
    column.refuse(np.isinf(values), "is not a finite number")
    return values


def looks_numeric(column: Column) -> bool:
    """Whether most distinct cells are numbers, so that the rest are mistakes rather than categories."""
    if _cast(column) is not None:
        padded = column.is_text and matches(column.cells, r"0\d+").any()  # 007 is a code
        return not padded
    texts = _tidy(column.distinct[1])
    texts = texts.filter(pa.array(~matches(texts, f"{MISSING}|{_NO_MONEY}")))
    words, part = matches(texts, f"{_TRUE}|{_FALSE}"), _parts(texts)
    spaced = {unit.strip() for unit in part["unit"].unique().to_pylist() if unit[:1] in (" ", "%")}
    if sum(not units.power_of_ten(unit, of_money=False) for unit in spaced) > 1:  # 1 day, 1 week, 1 month
        return False
    codes = matches(part["unit"], r"\pL.*") & ~matches(part["currency"], ".+")  # 4K, 2nd and 12B are names
    numeric = (_fits(part["digits"], ".") | _fits(part["digits"], ",")) & ~codes
    return bool(words.all() or numeric.sum() > (~words).sum() / 2)


def holds_numbers(column: Column) -> bool:
    """Whether the column could be an outcome. As a feature, Y/N or 9:00:00 is a category."""
    try:
        return looks_numeric(column) or to_numbers(column) is not None
    except InputError:
        return False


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
        if given or not doubtful or _mark_of_file(column, column.cells, mark) == mark:
            return values.to_numpy(zero_copy_only=False)
    return None


def _parse(column: Column) -> np.ndarray:
    codes, texts = column.distinct[0], _tidy(column.distinct[1])
    missing = matches(texts, MISSING)
    true, false = matches(texts, rf"({_TRUE}|{_ALSO_TRUE})\.?"), matches(texts, rf"({_FALSE}|{_ALSO_FALSE})\.?")
    if (true | false | missing).all():
        return np.append(np.select([true, false], [1.0, 0.0], np.nan), np.nan)[codes]

    part = _parts(texts)
    values = _signed(column, part)
    timed = np.zeros(len(texts), bool)
    for row in np.flatnonzero(np.isnan(values) & ~missing):
        if (seconds := units.duration(texts[row].as_py())) is not None:
            values[row], timed[row] = seconds, True
    suffixes = pc.if_else(timed, "s", pc.utf8_ltrim(part["unit"], " "))
    values[matches(texts, f"{_FALSE}|{_NO_MONEY}")] = 0.0
    if np.isin(values[~np.isnan(values)], (0, 1)).all():
        values[matches(texts, _TRUE)] = 1.0
    unread = np.isnan(values) & ~missing
    _refuse(column, unread & matches(texts, r"\d+:\d\d"), "could be hours or minutes; write it as h:mm:ss")
    _refuse(column, unread, "is not a number")
    return np.append(_in_one_unit(column, values, suffixes, part["currency"]), np.nan)[codes]


def _parts(texts: pa.Array) -> dict[str, pa.Array]:
    """Each text's pieces, by their names in the pattern. All are empty for a text that is no number."""
    found = pc.extract_regex(texts, f"^{_WRITTEN}$")
    part = {field.name: cells.fill_null("") for field, cells in zip(found.type, found.flatten(), strict=True)}
    part["currency"] = pc.if_else(pc.equal(part["currency"], ""), part["late_currency"], part["currency"])
    return part


def _signed(column: Column, part: dict[str, pa.Array]) -> np.ndarray:
    """Each distinct cell's digits and sign as a number, or NaN."""
    signs = [part[name] for name in ("open", "sign", "late_sign", "close", "late_close")]
    opened, closed, minuses = (np.sum([as_mask(pc.equal(sign, text)) for sign in signs], 0) for text in "()-")
    digits = part["digits"]
    mark = column.origin.options.decimal or _decimal_mark(column, digits)
    fits, minuses = _fits(digits, mark), minuses + opened
    _refuse(column, _fits(digits, _OTHER[mark]) & ~fits, f"is not a number with {mark!r} as its decimal mark")
    readable = fits & (opened == closed) & (minuses < 2)
    bare = pc.replace_substring_regex(digits, f"[' {_OTHER[mark]}]", "")
    bare = pc.if_else(readable, pc.replace_substring(bare, ",", "."), None)
    return bare.cast(pa.float64()).to_numpy(zero_copy_only=False) * (1 - 2 * minuses)


@np.errstate(over="ignore")  # an infinity is refused with its place
def _in_one_unit(column: Column, values: np.ndarray, suffixes: pa.Array, currencies: pa.Array) -> np.ndarray:
    """The distinct cells with magnitudes applied, and times in the heading's unit. Other units must all be alike."""
    own_time, money = units.time_unit_of(column.heading), matches(currencies, ".+")
    _refuse_unlike(column, currencies, money)

    left = matches(currencies, "¢")  # a currency may be left off some cells, but beside cents a bare 3 is dollars
    for suffix in filter(None, suffixes.unique().to_pylist()):
        cells = as_mask(pc.equal(suffixes, suffix)) & ~np.isnan(values)
        if power := units.power_of_ten(suffix, money[cells].all()):
            values[cells] = (values[cells] * 10.0**power).round(9 - power)  # in floats, 1.1 x 1000 is not 1100
        elif own_time and (size := units.seconds_in(suffix)):
            values[cells] = values[cells] * size / own_time if size != own_time else values[cells]
        else:
            left |= cells
    written = pc.if_else(pc.equal(suffixes, ""), currencies, suffixes)
    unit = _refuse_unlike(column, written, left)
    if unit and (unit == "%" or unit.casefold() not in units.words_of(column.heading)):
        why = f"is not in {unit!r} like other cells; write the unit in every cell or in none"
        _refuse(column, ~left & (np.nan_to_num(values) != 0), why)
    return values / 100 if unit == "%" else values


def _refuse_unlike(column: Column, written: pa.Array, counted: np.ndarray) -> str | None:
    """The one unit that the `counted` cells have, if there are any."""
    if not counted.any():
        return None
    unit = written[counted.argmax()].as_py()
    _refuse(column, counted & ~as_mask(pc.equal(written, unit)), f"is not in {unit!r} like those above")
    return unit


def _refuse(column: Column, bad: np.ndarray, why: str) -> None:
    """`bad` is for the distinct cells."""
    if bad.any():
        column.refuse(np.append(bad, False)[column.distinct[0]], why)


def _tidy(texts: pa.Array) -> pa.Array:
    """Full-width digits, no-break spaces and typographic signs become their plain forms."""
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return texts
    texts = pc.utf8_normalize(texts, "NFKC")
    return pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), "\u2019", "'")


def _fits(digits: pa.Array, mark: str) -> np.ndarray:
    group = f"[' {_OTHER[mark]}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"  # the last as in India
    return matches(digits, rf"(({whole})([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?")


def _decimal_mark(column: Column, digits: pa.Array) -> str:
    """The column's own cells decide; failing that the file's other numbers; failing that the user."""
    point, comma, doubtful = _fits(digits, "."), _fits(digits, ","), matches(digits, EITHER_MARK)
    if (point != comma).any() or not doubtful.any():
        return "." if point.sum() >= comma.sum() else ","

    written = {text[-4] for text in digits.filter(pa.array(doubtful)).to_pylist()}
    mark = _mark_of_file(column, digits, written.pop()) if len(written) == 1 else None
    if mark is None:
        why = "could have a decimal mark or a thousands mark; set the option decimal to '.' or ','"
        _refuse(column, doubtful, why)
    return mark or "."


def _mark_of_file(column: Column, digits: pa.Array, written: str) -> str | None:
    """The decimal mark, if the rest of the file settles it, for numbers like 1.250 with the mark `written`.

    That is taken for a thousands mark only when the other numbers and the separator both say so.
    """
    origin = column.origin
    usual = "," if origin.separator == ";" else "."
    if origin.decimal_marks in ({written}, {usual}):
        return next(iter(origin.decimal_marks))
    if written != "." or usual != "." or origin.decimal_marks:
        return None
    # Every locale writes tabs. A program that writes three decimals has 950.000, and one that groups digits no 1250.
    grouped = origin.separator not in (None, ",") and matches(digits, r"[+-]?\d{1,3}").any()
    return None if grouped and not matches(digits, r"[+-]?\d{4,}|[+-]?0\.\d+").any() else "."
