"""Decides what a column is (a number, a category, a block, or no feature at all) and says so."""

import re
from collections import Counter

import numpy as np

from torchbandit import limits
from torchbandit.data.block import Block, fit_block, holds_lists
from torchbandit.data.column import Column, folded, in_natural_order
from torchbandit.data.features import Category, Number, as_level
from torchbandit.data.headings import ID
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.rounds import looks_like_dates
from torchbandit.errors import InputError

_LEFT_OUT_BY_NAME = {
    "an id": ID,
    "a date or time": r"(.*_)?(date|datetime|timestamp)|(created|updated)_at",
    "a logged propensity": r"(.*_)?(propensity(_score)?|pscore)|(action|arm|logging)_prob(ability)?",
    "a row's weight": "sample_weight",
}
_KNOTS = 129
_FEW = 32  # a column with no more distinct values than this keeps them all
_COMMON = 0.005  # in any other, a level needs this share of the rows


def infer(name: str, column: Column, scaling: str) -> tuple[Number | Category | Block | None, str]:
    """How to encode the column, if at all, and a line that tells the user."""
    options = column.origin.options
    as_category = column.is_listed(name, options.categories)
    as_number = column.is_listed(name, options.numbers)
    if as_category and as_number:
        raise InputError(f"{column}: it is listed under both categories and numbers")
    if as_category:
        return _category(name, column, keep_all=True)
    if as_number:
        return fit_block(name, column) if holds_lists(column) else _number(name, column, to_numbers(column), scaling)

    if kind := left_out_by_name(name):
        return None, f"left out, {kind} by its name"
    if not options.lists_as_text and holds_lists(column):
        try:
            block, note = fit_block(name, column)
            if block is None or block.width > 1:
                return block, note
            why = "each has one number, like a tag; list the column under numbers to use them"
        except InputError as error:  # words or token ids, say: a file is not refused for those
            why = str(error)
        category, note = _text(name, column)
        return category, f"{note if category else 'left out'}; its lists make no block: {why}"
    if looks_numeric(column):
        try:
            values = to_numbers(column)
        except InputError as error:
            raise InputError(f"{error}; if it is no column of numbers, list it under categories or ignore") from None
        if _are_serial_numbers(values):
            return None, "left out, an id (whole numbers that never repeat)"
        return _number(name, column, values, scaling)
    if looks_like_dates(column):
        return None, "left out, a date or time"
    return _text(name, column)


def left_out_by_name(name: str) -> str | None:
    """What the column is, if its name says that it is no feature."""
    return next((kind for kind, pattern in _LEFT_OUT_BY_NAME.items() if re.fullmatch(pattern, name)), None)


def _text(name: str, column: Column) -> tuple[Category | None, str]:
    distinct, filled = len(column.distinct[1]), len(column) - column.cells.null_count
    if distinct == len(column) > 1 or distinct > max(_FEW, filled / 2):
        return None, f"left out, an id or free text ({distinct:,} values in {len(column):,} rows)"
    return _category(name, column, keep_all=False)


def _are_serial_numbers(values: np.ndarray) -> bool:
    """Whole, never repeated, and either nearly consecutive or long and of one length."""
    if len(values) <= _FEW or (values != np.floor(values)).any():
        return False
    low, high = values.min(), values.max()
    if low >= 2**53:  # too long to tell apart as floats
        return bool(high < 10 * low)
    serial = high - low < 1.2 * len(values) or (low >= 1e7 and len(f"{low:.0f}") == len(f"{high:.0f}"))
    return bool(serial and len(np.unique(values)) == len(values))


def _number(name: str, column: Column, values: np.ndarray, scaling: str) -> tuple[Number | Category | None, str]:
    seen = np.sort(values[~np.isnan(values)]) + 0.0  # -0.0 and 0.0 sort either way
    missing = len(values) - len(seen)
    if not len(seen):
        return None, "left out, empty"
    if seen[0] == seen[-1]:  # with gaps it is a tick box, and says something
        return _category(name, column, keep_all=False) if missing else (None, "left out, constant")
    # Knots are values that occur, and tied values share their middle rank, so no unit is special.
    knots = np.unique(seen[np.linspace(0, len(seen) - 1, _KNOTS if scaling == "rank" else 2).astype(int)])
    ranks = seen.searchsorted(knots, "left") + seen.searchsorted(knots, "right")
    heights = (ranks - ranks[0]) / (ranks[-1] - ranks[0])
    median = float(seen[(len(seen) - 1) // 2])
    note = f"number from {seen[0]:g} to {seen[-1]:g}, {scaling} scaling"
    if missing:
        note += f"; {missing:,} missing, flagged and given the median"
    return Number(name, knots.tolist(), heights.tolist(), median, missing > 0), note


def _category(name: str, column: Column, keep_all: bool) -> tuple[Category | None, str]:
    if keep_all:
        limits.check(str(column), "categories", len(column.distinct[1]), limits.CATEGORIES)
    counts = _count_levels(column)
    missing = column.cells.null_count
    if not counts or (len(counts) == 1 and not missing):
        return None, "left out, constant" if counts else "left out, empty"
    least = 0 if keep_all or len(counts) <= _FEW else _COMMON * len(column)
    levels = in_natural_order(level for level, count in counts.items() if count >= least)
    if not levels:
        return None, f"left out, none of its {len(counts):,} values is in {_COMMON:.1%} of the rows"
    note = f"category with {len(levels):,} level{'s' * (len(levels) > 1)}"
    if rare := len(counts) - len(levels):
        note += f"; {rare:,} rarer values get no indicator"
    if missing:
        note += f"; {missing:,} missing get no indicator"
    return Category(name, levels), note


def _count_levels(column: Column) -> Counter[str]:
    """Rows at each level. Oslo and OSLO are one level, named by its most frequent spelling."""
    codes = column.distinct[0]
    spellings: Counter[str] = Counter()
    for cell, count in zip(column.values, np.bincount(codes[codes >= 0]).tolist(), strict=True):
        spellings[as_level(cell)] += count
    names: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for text in sorted(spellings, key=lambda text: (-spellings[text], text != folded(text), text)):
        counts[names.setdefault(folded(text), text)] += spellings[text]
    return counts
