"""Files with a set of keys in each row, such as JSON with an object on each line or all in one array."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from torchbandit.data.column import column_name
from torchbandit.data.grid import Grid, check_size
from torchbandit.errors import InputError

Rows: TypeAlias = Iterable[tuple[int, dict[str, Any]]]  # each with its place in the file

_REMARK = r"(?:```|//|#).*"  # a comment, or the code fence of copied text
_VALUE = re.compile(r"[^\s,]")
_RARE, _MOST_RARE = 0.005, 100  # a key in a smaller share of the rows is rare, and so many of those are kept


def json_unit(data: bytes) -> str | None:
    """What a JSON file's rows are counted in. None if the text is no JSON."""
    found = re.match(rf'\s*(?:{_REMARK}\n\s*)*(\[\s*)?\{{\s*"[^\n]*?"\s*:'.encode(), data)
    return found and ("object" if found[1] else "line")


def json_rows(name: str, text: str, unit: str) -> Rows:
    """The keys of an inner object are keys of the row, such as `cost.usd`."""
    decoder, text = json.JSONDecoder(object_pairs_hook=_flat, strict=False), re.sub(rf"(?m)^{_REMARK}", "", text)
    text, line, start, end = re.sub(r",(?=\s*\]\s*$)", "", text), 1, 0, 0
    while found := _VALUE.search(text, end):
        line, start = line + text.count("\n", start, found.start()), found.start()
        try:
            parsed, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            line, why = line + text.rstrip().count("\n", start, getattr(error, "pos", 0)), getattr(error, "msg", error)
            raise InputError(f"{name}, line {line}: expected a JSON object for each row ({why})") from None
        for place, row in enumerate(parsed, 1) if unit == "object" and isinstance(parsed, list) else [(line, parsed)]:
            if not isinstance(row, dict):
                raise InputError(f"{name}, {unit} {place}: expected a JSON object for each row, and found {row!r:.40}")
            yield place, row


def gather(name: str, rows: Rows, unit: str, needed: Collection[str], absent: Mapping[str, Any]) -> Grid:
    """A column for each key. A row that lacks it has an empty cell, or what `absent` has for that key.

    Many rare keys would fill memory with empty cells, so they are left out, unless they are `needed` or outcomes.
    """
    found: defaultdict[str, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
    lines: list[int] = []
    for position, (line, row) in enumerate(rows):
        for key, value in row.items():
            positions, values = found[key]
            positions.append(position)
            values.append(value)
        lines.append(line)
    rare = [key for key, (positions, _) in found.items() if len(positions) < _RARE * len(lines)]
    rare = [key for key in rare if column_name(key) not in needed and not re.search("(?i)reward|cost", key)]
    left_out = set(rare if len(rare) > _MOST_RARE else ())
    check_size(name, len(lines), len(found) - len(left_out))

    def cells(key: str) -> list[Any]:
        filled = [absent.get(key)] * len(lines)
        for position, value in zip(*found[key], strict=True):
            filled[position] = value
        return filled

    why = f"left out, each in under {_RARE:.1%} of the rows; list one under numbers or categories to use it"
    notes = [f"{len(rare):,} keys such as {rare[0]!r}: {why}"] if left_out else []
    return Grid(name, ((key, cells(key)) for key in found if key not in left_out), np.array(lines), unit, notes=notes)


def _flat(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    flat = []
    for key, value in pairs:
        if isinstance(value, dict):
            flat += [(f"{key}.{inner}", item) for inner, item in value.items()]
        else:
            flat.append((key, value))
    if len(record := dict(flat)) < len(flat):
        raise ValueError(f"an object has the key {Counter(key for key, _ in flat).most_common(1)[0][0]!r} twice")
    return record
