"""The two ways that a column of single values becomes features. Each encodes a column, or one value quickly."""

import math
import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.column import Column, folded, label
from torchbandit.data.numbers import to_numbers
from torchbandit.errors import InputError

_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_FARTHEST = 1e6  # times the range of a sample
_WHOLE = re.compile(r"-?\d+\.0+")


@dataclass(frozen=True)
class Number:
    """A piecewise linear map from `knots` to `heights` in [0, 1], flat beyond its ends."""

    column: str
    knots: list[float]
    heights: list[float]
    fill: float  # stands in for a missing value
    flag_missing: bool  # whether a second feature says that it did

    def __post_init__(self) -> None:
        rising = len(self.knots) == len(self.heights) > 1 and (np.diff(self.knots) > 0).all()
        if not (rising and np.isfinite([*self.knots, *self.heights, self.fill]).all()):
            raise InputError(f"column {self.column!r} has no finite, rising scale")

    @property
    def names(self) -> list[str]:
        return [self.column, f"{self.column} is missing"] if self.flag_missing else [self.column]

    def encode(self, column: Column, out: np.ndarray) -> None:
        """Fills `out` [rows, names]."""
        values = to_numbers(column)
        missing = np.isnan(values)
        out[:, 0] = np.interp(np.where(missing, self.fill, values), self.knots, self.heights)
        out[:, 1:] = missing[:, None]

    def encode_one(self, value: Any) -> list[float]:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan if _is_empty(value) else _WORDS.get(str(value).strip().lower(), math.inf)
        if math.isinf(number):
            raise InputError(f"feature {self.column!r} must be a finite number, not {value!r}")
        height = self._height(self.fill if (missing := math.isnan(number)) else number)
        return [height, float(missing)] if self.flag_missing else [height]

    def _height(self, number: float) -> float:
        knots, heights = self.knots, self.heights
        number = min(max(number, knots[0]), knots[-1])
        i = min(bisect_right(knots, number), len(knots) - 1)
        along = (number - knots[i - 1]) / (knots[i] - knots[i - 1])
        return heights[i - 1] + along * (heights[i] - heights[i - 1])


class Unbounded(Number):
    """Beyond its ends it goes on at its mean slope, so that a feature which outgrows its sample is still of use."""

    def encode(self, column: Column, out: np.ndarray) -> None:
        super().encode(column, out)
        values = np.nan_to_num(to_numbers(column), nan=self.fill)
        out[:, 0] += ((values - values.clip(self.knots[0], self.knots[-1])) * self._slope).clip(-_FARTHEST, _FARTHEST)

    def _height(self, number: float) -> float:
        beyond = (number - min(max(number, self.knots[0]), self.knots[-1])) * self._slope
        return super()._height(number) + min(max(beyond, -_FARTHEST), _FARTHEST)

    @cached_property
    def _slope(self) -> float:
        return (self.heights[-1] - self.heights[0]) / (self.knots[-1] - self.knots[0])


@dataclass(frozen=True)
class Category:
    """An indicator for each level. Any other value, or none, leaves them all 0."""

    column: str
    levels: list[str]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    @cached_property
    def _positions(self) -> dict[str, int]:
        """A program that takes the code 01234 for a number writes 1234."""
        exact = {folded(level): i for i, level in enumerate(self.levels)}
        return {level.lstrip("0") or "0": i for level, i in exact.items() if level.isdigit()} | exact

    def _position(self, value: Any) -> int:
        return -1 if _is_empty(value) else self._positions.get(folded(as_level(value)), -1)

    def encode(self, column: Column, out: np.ndarray) -> None:
        """Fills `out` [rows, names], which starts as zeros."""
        positions = np.array([*map(self._position, column.values), -1])[column.distinct[0]]
        known = np.flatnonzero(positions >= 0)
        out[known, positions[known]] = 1

    def encode_one(self, value: Any) -> list[float]:
        indicators = [0.0] * len(self.levels)
        if (position := self._position(value)) >= 0:
            indicators[position] = 1.0
        return indicators


def as_level(value: Any) -> str:
    """A whole number's level is 7, even from a program that writes 7.0."""
    text = label(value)
    return text.partition(".")[0] if _WHOLE.fullmatch(text) else text


def repeats(column: Column, rows: np.ndarray) -> bool:
    """Whether each cell is that of another row [rows], as a level: Oslo is OSLO, and 7.0 is 7."""
    codes, cells = column.distinct
    differing = np.flatnonzero(codes != codes[rows])
    own, other = codes[differing], codes[rows[differing]]
    if len(differing) and (not column.is_text or min(own.min(), other.min()) < 0):
        return False
    pairs = (divmod(pair, len(cells)) for pair in pd.unique(own * len(cells) + other))
    return all(len({folded(as_level(cells[code].as_py())) for code in pair}) == 1 for pair in pairs)


def _is_empty(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True
