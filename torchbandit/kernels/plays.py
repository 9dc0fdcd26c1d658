"""Loops that check plays, pick them out and add them to sums."""

import math
from typing import Annotated

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, load, store
from torchbandit.kernels.rows import add_outer, index, multiply


@kernel()
def extremes_loop(first: int, last: int, values: Annotated[Array, "real[...]"]) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for value in values:
        if math.isnan(value):
            return math.nan, math.nan
        low, high = min(low, value), max(high, value)
    return low, high


@kernel()
def of_arms_loop(
    first: int,
    last: int,
    values: Annotated[Array, "strided real[runs, rounds, columns, n]"],
    arms: Annotated[Array, "int64[runs, rounds]"],
    rows: Annotated[Array, "new real[runs, rounds, n]"],
) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            column = min(max(arms[run, round], 0), values.shape[2] - 1)
            for i in range(values.shape[3]):
                rows[run, round, i] = values[run, round, column, i]


@kernel()
def joined_loop(
    first: int,
    last: int,
    arms: Annotated[Array, "int64[runs, rounds]"],
    rewards: Annotated[Array, "strided real[runs, rounds]"],
    consumption: Annotated[Array, "strided real[runs, rounds, resources]"],
    joined: Annotated[Array, "new float64[runs, rounds, resources+1]"],
    earned: Annotated[Array, "new float64[runs, rounds]"],
    costs: Annotated[Array, "new float64[runs, rounds, resources]"],
) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            played = arms[run, round] >= 0
            joined[run, round, 0] = earned[run, round] = rewards[run, round] if played else 0
            for i in range(costs.shape[2]):
                joined[run, round, 1 + i] = costs[run, round, i] = consumption[run, round, i] if played else 0


@kernel()
def add_plays_loop(
    first: int,
    last: int,
    moments: Annotated[Array, "changed float64[runs, arms, size, size]"],
    magnitudes: Annotated[Array, "changed float64[runs, features]"],
    arms: Annotated[Array, "int64[runs, rounds]"],
    contexts: Annotated[Array, "strided real[runs, rounds, features]"],
    outcomes: Annotated[Array, "strided float64[runs, rounds, outputs]"],
    row: Annotated[Array, "scratch float64[size]"],
) -> None:
    features, row[-1] = contexts.shape[2], 1
    if features + outcomes.shape[2] + 1 != len(row):
        raise ValueError("the plays do not have the features and outcomes of the statistics")
    for run in range(first, last):
        for round in range(arms.shape[1]):
            if arms[run, round] >= 0:
                for i in range(features):
                    row[i] = contexts[run, round, i]
                    magnitudes[run, i] += abs(row[i])
                for i in range(outcomes.shape[2]):
                    row[features + i] = outcomes[run, round, i]
                add_outer(moments[run, index(arms[run, round], moments.shape[1])], row, row)


@inlined
def _add_chunk(points: Array, others: Array, known: Array, moments: Array, sums: Array) -> None:
    """Add rows of (features, all targets) to one arm's `moments` [outputs, size, size], for the `known` outputs."""
    width = moments.shape[1] - 1
    multiply(points.T, others, sums)
    for output in range(len(known)):
        for i in range(width + 1 if known[output] else 0):
            row, kept = i if i < width else width + output, moments[output, i]
            last = kept[width] + sums[row, width + output]
            for start in range(0, width, LANES):
                store(kept, (start,), load(kept, (start,)) + load(sums, (row, start)))
            kept[width] = last


@kernel()
def add_points_loop(
    first: int,
    last: int,
    moments: Annotated[Array, "changed float64[runs, outputs, arms, width+1, width+1]"],
    arms: Annotated[Array, "view int64[runs, rows]"],
    known: Annotated[Array, "view bool[runs, rows, outputs]"],
    features: Annotated[Array, "float64[runs, rows, width]"],
    targets: Annotated[Array, "float64[runs, rows, outputs]"],
    other_features: Annotated[Array, "float64[runs, rows, width]"],
    other_targets: Annotated[Array, "float64[runs, rows, outputs]"],
    chain: Annotated[Array, "scratch int64[arms+rows]"],
    sums: Annotated[Array, "scratch float64[width+outputs, width+outputs]"],
    points: Annotated[Array, "scratch float64[2, 32, width+outputs]"],
) -> None:
    """An arm's rows are taken together, and those with the same known outputs share the work on their features."""
    count, (_, rows, width) = moments.shape[2], features.shape
    for run in range(first, last):
        for arm in range(count):
            chain[rows + arm] = -1
        for row in range(rows - 1, -1, -1):
            head = rows + index(arms[run, row], count)
            chain[row], chain[head] = chain[head], row
        for arm in range(count):
            row, size = chain[rows + arm], 0
            while row >= 0:
                for start in range(0, width, LANES):
                    store(points, (0, size, start), load(features, (run, row, start)))
                    store(points, (1, size, start), load(other_features, (run, row, start)))
                following, goes_on = chain[row], chain[row] >= 0 and size + 1 < points.shape[1]
                for output in range(known.shape[2]):
                    points[0, size, width + output] = targets[run, row, output]
                    points[1, size, width + output] = other_targets[run, row, output]
                    goes_on &= known[run, row, output] == known[run, following, output]
                size += 1
                if not goes_on:
                    _add_chunk(points[0, :size], points[1, :size], known[run, row], moments[run, :, arm], sums)
                    size = 0
                row = following


@kernel()
def later_loop(
    first: int,
    last: int,
    arms: Annotated[Array, "view int64[runs, rows]"],
    known: Annotated[Array, "view bool[runs, rows, n]"],
    totals: Annotated[Array, "int64[runs, arms, n]"],
    later: Annotated[Array, "new int64[runs, rows, n]"],
    seen: Annotated[Array, "scratch int64[arms, n]"],
) -> None:
    for run in range(first, last):
        seen[:] = 0
        for row in range(arms.shape[1]):
            arm = index(arms[run, row], len(seen))
            for column in range(known.shape[2]):
                seen[arm, column] += known[run, row, column]
                later[run, row, column] = totals[run, arm, column] - seen[arm, column]
