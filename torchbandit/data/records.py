"""JSON with an object for each row: one on each line, or all in one array."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchbandit.data.cells import from_values
from torchbandit.data.grid import Grid, check_size
from torchbandit.errors import InputError

_OPENING = r"\s*(?:(?:```|//|#)[^\n]*\n\s*)*(\[\s*)?"  # after any comments, or the code fence of copied text
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_CLOSING = re.compile(r"(\]\s*)?(?:```\s*)?")


def is_json(data: bytes) -> bool:
    return re.match(_OPENING.encode() + rb'\{\s*"[^\n]*?"\s*:', data) is not None


def read_records(name: str, data: bytes) -> Grid:
    """A key that a row lacks is an empty cell. The keys of an inner object are columns such as `cost.usd`."""
    columns: defaultdict[str, list[Any]] = defaultdict(list)
    lines: list[int] = []
    for line, record in _records(name, data.decode()):
        for key, value in record.items():
            cells = columns[key]
            if len(cells) < len(lines):
                check_size(name, len(lines) + 1, len(columns))
                cells += [None] * (len(lines) - len(cells))
            cells.append(value)
        lines.append(line)
    check_size(name, len(lines), len(columns))
    lists: list[dict[str, Any]] = [{} for _ in columns]
    arrays = [
        from_values(cells + [None] * (len(lines) - len(cells)), found)
        for cells, found in zip(columns.values(), lists, strict=True)
    ]
    return Grid(name, list(columns), arrays, np.array(lines), "line", lists=lists)


def _records(name: str, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each flat object, and the line that it starts on."""
    decoder = json.JSONDecoder(object_pairs_hook=_flat, strict=False)
    opening = re.match(_OPENING, text)
    assert opening
    at, line = opening.end(), 1 + opening[0].count("\n")
    while text.startswith("{", at):
        try:
            record, end = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            why = getattr(error, "msg", error)
            raise InputError(f"{name}, line {line}: the JSON object that starts here cannot be read: {why}") from None
        yield line, record
        gap = _BETWEEN.match(text, end)
        assert gap
        at, line = gap.end(), line + text.count("\n", at, gap.end())
    closing = _CLOSING.fullmatch(text, at)
    if not closing or bool(closing[1]) != bool(opening[1]):
        found = repr(text[at : at + 40]) if at < len(text) else "the end, before the array is closed"
        raise InputError(f"{name}, line {line}: expected a JSON object for a row, and found {found}")


def _flat(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    flat = []
    for key, value in pairs:
        if isinstance(value, dict):
            flat += [(f"{key}.{inner}", item) for inner, item in value.items()]
        else:
            flat.append((key, value))
    if len(record := dict(flat)) < len(flat):
        raise ValueError(f"it has the key {Counter(key for key, _ in flat).most_common(1)[0][0]!r} twice")
    return record
