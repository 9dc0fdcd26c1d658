"""The user's own names for arms, resources and rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchbandit.arguments import as_dict, listing, refuse_unknown
from torchbandit.core import checks
from torchbandit.data.column import Column, column_name, folded, label, matches
from torchbandit.data.features import as_level
from torchbandit.data.headings import ID
from torchbandit.data.rounds import looks_like_dates
from torchbandit.errors import InputError

NO_COSTS = "a budget needs costs: a cost_* column in the log, or each arm's from consumption or --cost"
_NAMES_A_ROW = rf"round|{ID}|(.*_)?(e_?mail|phone|no|nr)|(account|client|customer|member|subscriber)_?(id|number|code)?"
_SELDOM, _FEWEST_NUMBERS = 0.3, 30  # distinct values, as a share and as a count
_LONGEST_ID = 100  # characters; longer text is a prompt or a comment


class ArmFinder:
    """Finds an arm however a program spells it: True is true, and 1.0 is 1."""

    def __init__(self, arms: Sequence[str]) -> None:
        self._exact = {arm: position for position, arm in enumerate(arms)}
        self._loose: dict[str, int] = {}
        for position, arm in enumerate(arms):
            key = folded(as_level(arm))
            self._loose[key] = -1 if key in self._loose else position

    def position(self, name: Any) -> int:
        """-1 if it is no arm, or could be two."""
        return (
            self._exact[text] if (text := label(name)) in self._exact else self._loose.get(folded(as_level(text)), -1)
        )


def resource_name(name: Any) -> str:
    return column_name(name).removeprefix("cost_")


def named_budget(budget: Any, resources: list[str]) -> np.ndarray:
    """{resource: amount} as [resources], with inf for no limit."""
    budget = as_dict("budget", budget)
    if budget and not resources:
        raise InputError(NO_COSTS)
    named = {resource_name(name): amount for name, amount in budget.items()}
    if len(named) < len(budget):
        raise InputError(f"budget names a resource twice: {listing(list(budget))}")
    refuse_unknown("budget", named, resources)
    amounts = {name: checks.number(f"budget for {name}", amount, strict=True) for name, amount in named.items()}
    return np.array([amounts.get(name, np.inf) for name in resources])


def is_an_id(name: str, column: Column) -> bool:
    """Whether a column that is no feature names a row or its customer, by its heading or by seldom repeating."""
    if re.fullmatch(_NAMES_A_ROW, name):
        return True
    distinct, filled = pc.count_distinct(column.cells).as_py(), len(column) - column.cells.null_count
    if column.lists or distinct <= max(_SELDOM * filled, 1) or looks_like_dates(column):
        return False
    texts = _exact(column.cells).cast(pa.large_string()).drop_null()
    if all(matches(some, r"[-+]?[\d.,]+").all() for some in (texts[:1000], texts)):  # amounts, unless whole and many
        return bool(matches(texts, r"\+?\d+").all() and distinct > 0.9 * filled > _FEWEST_NUMBERS)
    return pc.max(pc.utf8_length(texts)).as_py() <= _LONGEST_ID


def with_ids(ids: pd.DataFrame, ours: pd.DataFrame, first: int = 0) -> pd.DataFrame:
    """`ids` after the `first` few columns of `ours`. An id that has the heading of one of ours gets another."""
    ids = ids.rename(columns=lambda name: f"{name} (yours)" if name in [*ours, "format_version"] else name)
    return pd.concat([ours.iloc[:, :first], ids, ours.iloc[:, first:]], axis=1)


def as_frame(columns: Sequence[Column]) -> pd.DataFrame:
    """Under their own headings, and with their cells as they were written."""
    cells = {column.heading or f"column {i}": _exact(column.cells) for i, column in enumerate(columns, 1)}
    return pd.DataFrame({heading: pd.arrays.ArrowExtensionArray(values) for heading, values in cells.items()})


def _exact(cells: pa.Array) -> pa.Array:
    """A workbook holds an account's number as a float, which would be written with an exponent."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.int64()) if pa.types.is_floating(cells.type) else cells
    return cells
