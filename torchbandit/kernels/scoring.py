"""Loops for the default estimator's units and forecasts, and the formulas that they share with torch."""

from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import (
    FEW,
    LANES,
    TILE,
    load,
    load_few,
    load_tile,
    read_tile,
    store,
    write_tile,
    zeros,
    zeros_tile,
)
from torchbandit.kernels.rows import index, transposed

_LEAK = 0.15  # the share of a bonus that passes the cut, so that it breaks ties
_TINY = 1e-30


@inlined
def map_row(context: Array, clip_bounds: Array, matrix: Array, features: Array) -> None:
    """One run's `Columns` on one context, inside a loop."""
    for start in range(0, len(features), LANES):
        sums = zeros(matrix)
        for column in range(len(context)):
            clipped = min(max(context[column], clip_bounds[0, column]), clip_bounds[1, column])
            sums += (clipped - clip_bounds[2, column]) * load(matrix, (column, start))
        store(features, (start,), sums)
    features[0] = 1


@kernel(width=32)
def mapped_loop(
    first: int,
    last: int,
    contexts: Annotated[Array, "view float64[runs, rows, columns]"],
    clip_bounds: Annotated[Array, "float64[runs, 3, columns]"],
    matrix: Annotated[Array, "float64[runs, columns, width]"],
    features: Annotated[Array, "new float64[runs, rows, width]"],
) -> None:
    for run in range(first, last):
        for row in range(contexts.shape[1]):
            map_row(contexts[run, row], clip_bounds[run], matrix[run], features[run, row])


@kernel()
def targets_loop(
    first: int,
    last: int,
    arms: Annotated[Array, "view int64[runs, rows]"],
    outcomes: Annotated[Array, "view float64[runs, rows, resources+1]"],
    clip_bounds: Annotated[Array, "float64[runs, 2]"],
    knees: Annotated[Array, "float64[runs, arms, resources]"],
    origin: Annotated[Array, "float64[runs, resources+1]"],
    unit: Annotated[Array, "float64[runs, resources+1]"],
    targets: Annotated[Array, "new float64[runs, rows, resources+1]"],
) -> None:
    for run in range(first, last):
        for row in range(arms.shape[1]):
            arm = index(arms[run, row], knees.shape[1])
            reward = min(max(outcomes[run, row, 0], clip_bounds[run, 0]), clip_bounds[run, 1])
            targets[run, row, 0] = (reward - origin[run, 0]) / unit[run, 0]
            for cost in range(1, outcomes.shape[2], FEW):
                linked = torch.log1p(load_few(outcomes, (run, row, cost)) / load_few(knees, (run, arm, cost - 1)))
                store(targets, (run, row, cost), (linked - load_few(origin, (run, cost))) / load_few(unit, (run, cost)))


@inlined
def inverse_link(logarithm: Tensor, most: Tensor) -> Tensor:
    """A cost in knees."""
    return torch.expm1(torch.clamp_min(torch.clamp_max(logarithm, most), 0.0))


@inlined
def bonus(mean: Tensor, gain: Tensor, bill: Tensor, saving: Tensor, size: Tensor, top: Tensor, soft: Tensor) -> Tensor:
    """The deviations of the reward and of the bill as one. The first fades above `top`, the second at a bill of 0."""
    whole, above = torch.abs(bill) + _TINY, (mean - top) * (1 / soft)
    cut = softplus(above + gain * (1 / (size * soft + _TINY))) - softplus(above)
    return torch.hypot(torch.abs(gain - cut * ((1 - _LEAK) * soft * size)), torch.expm1(-saving / whole) * -whole)


@kernel()
def fill_loop(
    first: int,
    last: int,
    table: Annotated[Array, "changed real[runs, tiles, rows, 32]"],
    coefficients: Annotated[Array, "float64[runs, arms, outputs, width]"],
    covariance: Annotated[Array, "float64[runs, outputs, arms, width, width]"],
    reach: Annotated[Array, "float64[runs, arms, outputs]"],
    bill: Annotated[Array, "scratch float64[width, width]"],
) -> None:
    _, arms, outputs, width = coefficients.shape
    for run in range(first, last):
        for row in range(table.shape[2]):
            write_tile(table[run, -1], row, zeros_tile(table))
        for arm in range(arms):
            column, factor = table[run, arm // TILE, :, arm % TILE], reach[run, arm, 0] ** 2
            for i in range(width):
                for start in range(0, i + 1, LANES):
                    sums = zeros(bill)
                    for cost in range(1, outputs):
                        sums += reach[run, arm, cost] ** 2 * load(covariance, (run, cost, arm, i, start))
                    store(bill, (i, start), sums)
            row = 0
            for output in range(outputs):
                for i in range(width):
                    column[row], row = coefficients[run, arm, output, i], row + 1
            for i in range(width):
                for j in range(i + 1):
                    column[row], column[row + 1], row = factor * covariance[run, 0, arm, i, j], bill[i, j], row + 2


@inlined
def _find_spans(matrix: Array, spans: Array) -> None:
    """The range of columns that each feature depends on. It is one column unless there are many."""
    for place in range(len(spans)):
        spans[place, 0], spans[place, 1] = len(matrix), 0
        for column in range(len(matrix)):
            if matrix[column, place]:
                spans[place, 0], spans[place, 1] = min(spans[place, 0], column), column + 1


@inlined
def _map_tile(
    contexts: Array, clip_bounds: Array, matrix: Array, spans: Array, offsets: Array, features: Array
) -> None:
    """`map_row`, for the contexts [arms, columns] of a tile."""
    transposed(contexts, offsets)
    nothing = zeros_tile(features)  # or NaN, which must not get lost in a column that has no weight
    for column in range(len(offsets)):
        clipped = torch.clamp_max(
            torch.clamp_min(read_tile(offsets, column), clip_bounds[0, column]), clip_bounds[1, column]
        )
        write_tile(offsets, column, clipped - clip_bounds[2, column])
        nothing += 0 * clipped
    for place in range(len(features)):
        feature = nothing + (place == 0)
        for column in range(spans[place, 0], spans[place, 1]):
            feature += matrix[column, place] * read_tile(offsets, column)
        write_tile(features, place, feature)


@inlined
def _linear(rows: Array, output: int, features: Array) -> Array:
    result = zeros_tile(features)
    for i in range(len(features)):
        result += read_tile(rows, output * len(features) + i) * read_tile(features, i)
    return result


@inlined
def _norms(rows: Array, row: int, features: Array) -> Array:
    """Under the two covariances that begin at `row`."""
    first = second = zeros_tile(features)
    for i in range(len(features)):
        left = right = zeros_tile(features)
        for j in range(i):
            left += read_tile(rows, row) * read_tile(features, j)
            right += read_tile(rows, row + 1) * read_tile(features, j)
            row += 2
        feature = read_tile(features, i)
        first += (2 * left + read_tile(rows, row) * feature) * feature
        second += (2 * right + read_tile(rows, row + 1) * feature) * feature
        row += 2
    return torch.sqrt(torch.clamp_min(first, 0)), torch.sqrt(torch.clamp_min(second, 0))


@kernel()
def worth_loop(
    first: int,
    last: int,
    contexts: Annotated[Array, "view real[runs, rounds, arms|1, columns]"],
    clip_bounds: Annotated[Array, "real[runs, 3, columns]"],
    matrix: Annotated[Array, "real[runs, columns, width]"],
    table: Annotated[Array, "real[runs, tiles, rows, 32]"],
    knees: Annotated[Array, "real[runs, resources, arms]"],
    terms: Annotated[Array, "real[runs, resources+1, 3]"],
    expected: Annotated[Array, "new real[runs, rounds, resources+1, arms]"],
    deviations: Annotated[Array, "new real[runs, rounds, arms]"],
    work: Annotated[Array, "scratch real[columns+width, 32]"],
    shared: Annotated[Array, "scratch real[width]"],
    spans: Annotated[Array, "scratch int64[width, 2]"],
) -> None:
    features, offsets, outputs = work[: len(shared)], work[len(shared) :], terms.shape[1]
    for row in range(len(work)):
        write_tile(work, row, zeros_tile(work))  # stray bits could be subnormal numbers, which are slow
    for run in range(first, last):
        weight, top, soft = terms[run, 0, 0], terms[run, 0, 1], terms[run, 0, 2]
        if contexts.shape[2] > 1:
            _find_spans(matrix[run], spans)
        for start in range(0, knees.shape[2], TILE):
            rows = table[run, start // TILE]
            for round in range(contexts.shape[1]):
                if contexts.shape[2] > 1:
                    _map_tile(contexts[run, round, start:], clip_bounds[run], matrix[run], spans, offsets, features)
                else:
                    map_row(contexts[run, round, 0], clip_bounds[run], matrix[run], shared)
                    for i in range(len(shared)):
                        write_tile(features, i, zeros_tile(features) + shared[i])
                mean, bill = _linear(rows, 0, features), zeros_tile(features)
                store(expected, (run, round, 0, start), mean)
                for cost in range(1, outputs):
                    amount = inverse_link(_linear(rows, cost, features), terms[run, cost, 1])
                    amount *= load_tile(knees, (run, cost - 1, start))
                    store(expected, (run, round, cost, start), amount)
                    bill += amount * terms[run, cost, 0]
                gain, saving = _norms(rows, outputs * len(shared), features)
                if outputs > 1:
                    gain = bonus(mean, gain, bill, saving, abs(weight), top, soft)
                store(deviations, (run, round, start), gain)
