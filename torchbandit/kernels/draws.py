"""Loops that draw random numbers, and that turn scores into arms."""

import math
from typing import Annotated, Any

import numpy as np

from torchbandit.kernels import Array, inlined, kernel

# The generator's three constants, as signed 64-bit integers.
INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = 0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64
DRAWS_IN_A_WORD = 4
TIE = 16  # roundings, by which equal models can score apart
ROUNDING = 1e-5  # chances that sum to this near 1 leave nothing to the no-op


@inlined
def mixed(words: Any) -> Any:
    """The masks clear the sign bits that are shifted in."""
    words = (words ^ (words >> 30 & 2**34 - 1)) * _MULTIPLIERS[0]
    words = (words ^ (words >> 27 & 2**37 - 1)) * _MULTIPLIERS[1]
    return words ^ (words >> 31 & 2**33 - 1)


@inlined
def word(key: int, position: int) -> int:
    """One output of `splitmix`, inside a loop. Only an unsigned sum may wrap around."""
    return mixed(np.int64(np.uint64(key) + np.uint64(position + 1) * np.uint64(INCREMENT)))


@inlined
def coarse_draw(word: int, place: int) -> float:
    """One of the draws that `Stream.coarse` takes from a word, inside a loop."""
    return (np.int16(word >> 16 * place) + 2**15 + 0.5) * 2.0**-16


@kernel()
def coarse_loop(
    first: int,
    last: int,
    keys: Annotated[Array, "int64[runs]"],
    draws: Annotated[Array, "changed real[runs, rows, size]"],
    start: int,
) -> None:
    _, rows, size = draws.shape
    per_row = -(-size // DRAWS_IN_A_WORD)
    for run in range(first, last):
        for row in range(rows):
            for i in range(per_row):
                bits = word(keys[run], (start + row) * per_row + i)
                for place in range(min(DRAWS_IN_A_WORD, size - DRAWS_IN_A_WORD * i)):
                    draws[run, row, DRAWS_IN_A_WORD * i + place] = coarse_draw(bits, place)


@kernel()
def leaders_loop(
    first: int,
    last: int,
    scores: Annotated[Array, "real[runs, rounds, arms]"],
    tied: Annotated[Array, "new real[runs, rounds, arms]"],
    no_op_score: float,
) -> None:
    limits = np.finfo(scores.dtype)
    for run in range(first, last):
        for round in range(scores.shape[1]):
            row, best, spoiled = scores[run, round], -math.inf, False
            for arm in range(len(row)):
                best, spoiled = max(best, row[arm]), spoiled | math.isnan(row[arm])
            bar = best * (1 - TIE * limits.eps)
            bar = math.nan if spoiled else max(min(bar, best) if no_op_score < 0 else bar, no_op_score, limits.min)
            for arm in range(len(row)):
                tied[run, round, arm] = row[arm] >= bar


@kernel()
def draw_loop(
    first: int,
    last: int,
    stated: Annotated[Array, "real[runs, rounds, arms]"],
    scores: Annotated[Array, "real[runs, rounds, arms]"],
    keys: Annotated[Array, "int64[runs]"],
    arms: Annotated[Array, "new int64[runs, rounds]"],
    chances: Annotated[Array, "new real[runs, rounds, arms]"],
    start: int,
) -> None:
    for run in range(first, last):
        for round in range(scores.shape[1]):
            own, row, forced, total = scores[run, round], chances[run, round], False, 0.0
            for arm in range(len(row)):
                row[arm] = 0 if own[arm] == -math.inf else stated[run, round, arm]
                forced |= own[arm] == math.inf
            for arm in range(len(row) if forced else 0):
                row[arm] = own[arm] == math.inf
            for arm in range(len(row)):
                if row[arm]:
                    total += row[arm]
            point = ((word(keys[run], start + round) >> 12) + (2**51 + 0.5)) * 2.0**-52
            point, total, arms[run, round] = point * (total if total > 1 - ROUNDING else 1.0), 0.0, -1
            for arm in range(len(row)):
                if row[arm]:
                    total += row[arm]
                    if total > point:
                        arms[run, round] = arm
                        break


@kernel()
def propensity_loop(
    first: int,
    last: int,
    chances: Annotated[Array, "real[runs, rounds, arms]"],
    fits: Annotated[Array, "bool[runs, rounds, arms]"],
    arms: Annotated[Array, "int64[runs, rounds]"],
    propensities: Annotated[Array, "new float64[runs, rounds]"],
) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            total = fitting = played = 0.0
            for arm in range(chances.shape[2]):
                chance = chances[run, round, arm] * fits[run, round, arm]
                total, fitting = total + chances[run, round, arm], fitting + chance
                played += chance * (arm == arms[run, round])
            total = total if total > 1 - ROUNDING else 1.0
            propensities[run, round] = (played if arms[run, round] >= 0 else total - fitting) / total
