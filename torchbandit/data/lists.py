"""Lists of numbers in one cell, as programs hold them or write them: [0.1, 0.2] or [0.1 0.2] or {0.1,0.2}."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_WRITTEN = re.compile(r"\[(.*)\]|\{([^:]*)\}|\((.*,\s.*)\)|(?:array|tensor)\(\[(.*)\](?:,[^\[\]]*)?\)", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_WORDS = {"true": "1", "false": "0", **dict.fromkeys(["", "none", "null", "na", "n/a", "<na>"], "nan")}


def is_list(value: Any) -> bool:
    """Whether a cell is a list of anything, or the text of one."""
    if isinstance(value, str):
        return _WRITTEN.fullmatch(value.strip()) is not None
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_array(value: Any) -> np.ndarray:
    """A cell's numbers, float64 [length] with NaN for each that is missing. A cell with nothing in it gives [0].

    Raises `ValueError` with the words that follow the cell in a message.
    """
    if isinstance(value, str):
        numbers = _parse(value.strip())
    elif is_list(value):
        numbers = _convert(value)
    elif pd.isna(value) is True:
        numbers = np.empty(0)
    else:
        raise ValueError("is not a list")
    if np.isinf(numbers).any():
        raise ValueError("has a number that is not finite")
    return numbers


def _convert(value: Any) -> np.ndarray:
    try:
        # A tensor may need a gradient, or be on a device that NumPy cannot read.
        array = np.asarray(value.tolist() if hasattr(value, "detach") else value)
        if array.dtype == object and all(item is None or item is pd.NA or isinstance(item, Real) for item in array):
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0, object)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError("is not a flat list of numbers")
    return array.astype(np.float64)


def _parse(text: str) -> np.ndarray:
    if _WORDS.get(text.lower(), text.lower()) == "nan":
        return np.empty(0)
    if not (found := _WRITTEN.fullmatch(text)):
        raise ValueError("is not a list")
    inside = _NUMPY_SCALAR.sub(r"\1", found[found.lastindex or 0]).replace("\N{MINUS SIGN}", "-").strip()
    if "..." in inside:
        raise ValueError("is cut short with '...', as NumPy prints a long array")
    if ";" in inside:
        items = inside.replace(",", ".").split(";")
    elif "," not in inside:
        items = inside.split()
    elif ", " in inside and re.search(r"\d,\d", inside):
        raise ValueError("may have commas both in and between its numbers")
    else:
        items = inside.split(",")
    if "_" not in inside:  # Python reads 1_2 as 12
        for spelled in (items, (_WORDS.get(item.strip().lower(), item) for item in items)):
            try:
                return np.array(list(map(float, spelled)))
            except ValueError:
                continue
    raise ValueError("is not a flat list of numbers")
