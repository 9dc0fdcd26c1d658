"""The arithmetic of the default's scores. The formulas take tensors, or the lanes of a compiled loop.

A table holds all that differs between arms, in tiles of arms side by side: [runs, tiles, rows, TILE]. Its rows are the
coefficients of each outcome, then the lower triangles of two covariances, entry by entry in turn: that of the weighted
reward and that of the bill.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbandit.estimators.hierarchical.basis import Columns, map_row
from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, TILE, load, load_tile, read_tile, store, write_tile, zeros, zeros_tile
from torchbandit.kernels.rows import transposed

_LEAK = 0.15  # the share of a bonus that passes the cut, so that it breaks ties
_TINY = 1e-30


@inlined
def unbent(logarithm: Tensor, most: Tensor) -> Tensor:
    """A cost in knees."""
    return torch.expm1(torch.clamp_min(torch.clamp_max(logarithm, most), 0.0))


@inlined
def _bonus(mean: Tensor, gain: Tensor, bill: Tensor, saving: Tensor, size: Tensor, top: Tensor, soft: Tensor) -> Tensor:
    """The deviations of the reward and of the bill as one. The first fades above `top`, the second at a bill of 0."""
    whole, above = torch.abs(bill) + _TINY, (mean - top) * (1 / soft)
    cut = softplus(above + gain * (1 / (size * soft + _TINY))) - softplus(above)
    return torch.hypot(torch.abs(gain - cut * ((1 - _LEAK) * soft * size)), torch.expm1(-saving / whole) * -whole)


def tabulate(bent: Tensor, covariance: Tensor, reach: Tensor, dtype: torch.dtype) -> Tensor:
    """From the fields of `Linked`. `reach` [runs, arms, outputs] multiplies each outcome's deviation."""
    runs, arms, outputs, width = bent.shape
    table = bent.new_empty(runs, -(-arms // TILE), (outputs + width + 1) * width, TILE, dtype=dtype)
    _fill(table, bent, covariance, reach)
    return table


@kernel(
    table="changed real[runs, tiles, rows, 32]",
    bent="float64[runs, arms, outputs, width]",
    covariance="float64[runs, outputs, arms, width, width]",
    reach="float64[runs, arms, outputs]",
    bill="scratch float64[width, width]",
)
def _fill_loop(first: int, last: int, table: Array, bent: Array, covariance: Array, reach: Array, bill: Array) -> None:
    _, arms, outputs, width = bent.shape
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
                    column[row], row = bent[run, arm, output, i], row + 1
            for i in range(width):
                for j in range(i + 1):
                    column[row], column[row + 1], row = factor * covariance[run, 0, arm, i, j], bill[i, j], row + 2


@_fill_loop
def _fill(table: Tensor, bent: Tensor, covariance: Tensor, reach: Tensor) -> None:
    i, j = torch.tril_indices(*covariance.shape[-2:], device=table.device)
    entries = covariance[..., i, j] * reach.mT.square().unsqueeze(-1)
    rows = torch.cat([bent.flatten(2), torch.stack([entries[:, 0], entries[:, 1:].sum(1)], -1).flatten(2)], -1)
    table.copy_(pad(rows, (0, 0, 0, -bent.shape[1] % TILE)).unflatten(1, (-1, TILE)).mT)


@inlined
def _find_spans(matrix: Array, spans: Array) -> None:
    """The range of columns that each feature depends on. It is one column unless there are many."""
    for place in range(len(spans)):
        spans[place, 0], spans[place, 1] = len(matrix), 0
        for column in range(len(matrix)):
            if matrix[column, place]:
                spans[place, 0], spans[place, 1] = min(spans[place, 0], column), column + 1


@inlined
def _map_tile(contexts: Array, fences: Array, matrix: Array, spans: Array, offsets: Array, features: Array) -> None:
    """`map_row`, for the contexts [arms, columns] of a tile."""
    transposed(contexts, offsets)
    nothing = zeros_tile(features)  # or NaN, which must not get lost in a column that has no weight
    for column in range(len(offsets)):
        fenced = torch.clamp_max(torch.clamp_min(read_tile(offsets, column), fences[0, column]), fences[1, column])
        write_tile(offsets, column, fenced - fences[2, column])
        nothing += 0 * fenced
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


@kernel(
    contexts="view real[runs, rounds, arms|1, columns]",
    fences="real[runs, 3, columns]",
    matrix="real[runs, columns, width]",
    table="real[runs, tiles, rows, 32]",
    knees="real[runs, resources, arms]",
    terms="real[runs, resources+1, 3]",
    means="new real[runs, rounds, arms]",
    deviations="new real[runs, rounds, arms]",
    expected="new real[runs, rounds, resources+1, arms]",
    work="scratch real[columns+width, 32]",
    shared="scratch real[width]",
    spans="scratch int64[width, 2]",
)
def _worth_loop(
    first: int,
    last: int,
    contexts: Array,
    fences: Array,
    matrix: Array,
    table: Array,
    knees: Array,
    terms: Array,
    means: Array,
    deviations: Array,
    expected: Array,
    work: Array,
    shared: Array,
    spans: Array,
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
                    _map_tile(contexts[run, round, start:], fences[run], matrix[run], spans, offsets, features)
                else:
                    map_row(contexts[run, round, 0], fences[run], matrix[run], shared)
                    for i in range(len(shared)):
                        write_tile(features, i, zeros_tile(features) + shared[i])
                mean, bill = _linear(rows, 0, features), zeros_tile(features)
                store(expected, (run, round, 0, start), mean)
                for cost in range(1, outputs):
                    amount = unbent(_linear(rows, cost, features), terms[run, cost, 1])
                    amount *= load_tile(knees, (run, cost - 1, start))
                    store(expected, (run, round, cost, start), amount)
                    bill += amount * terms[run, cost, 0]
                gain, saving = _norms(rows, outputs * len(shared), features)
                if outputs > 1:
                    gain = _bonus(mean, gain, bill, saving, abs(weight), top, soft)
                store(means, (run, round, start), bill + mean * weight)
                store(deviations, (run, round, start), gain)


@_worth_loop
def worth(
    contexts: Tensor, fences: Tensor, matrix: Tensor, table: Tensor, knees: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted sum's mean and deviation [runs, rounds, arms], and the outcomes [runs, rounds, outputs, arms].

    Args:
        fences, matrix: the `Columns`.
        knees: [runs, resources, arms].
        terms: [runs, outputs, 3], each outcome's weight, the top of its range, and the softness of the cut there.
    """
    columns, outputs, width = Columns(fences, matrix)(contexts), terms.shape[1], matrix.shape[2]
    rows, places = table.mT.flatten(1, 2)[:, : knees.shape[2]], torch.arange(width, device=table.device)
    expected = outcomes(columns, rows[..., : outputs * width].unflatten(2, (outputs, width)), knees.mT, terms[:, 1:, 1])

    i, j = places.maximum(places.unsqueeze(1)), places.minimum(places.unsqueeze(1))
    metrics = rows[..., outputs * width :].unflatten(2, (-1, 2)).mT[..., i * (i + 1) // 2 + j]
    products = _products(metrics.flatten(2, 3), columns).unflatten(2, (2, -1))
    gain, saving = (products * columns.unsqueeze(2)).sum(3).relu().sqrt().unbind(2)

    mean, (weight, top, soft) = expected[:, :, 0], terms[:, 0, :, None, None].unbind(1)
    bill = (expected[:, :, 1:] * terms[:, None, 1:, :1]).sum(2)
    if outputs > 1:
        gain = _bonus(mean, gain, bill, saving, weight.abs(), top, soft)
    return torch.addcmul(bill, mean, weight).mT, gain.mT.clone(), expected.permute(0, 3, 2, 1)


def outcomes(columns: Tensor, bent: Tensor, knees: Tensor, most: Tensor) -> Tensor:
    """[runs, arms or 1, width, rounds] -> [runs, arms, outputs, rounds]. `most` is [runs, resources]."""
    values = _products(bent, columns)
    return torch.cat([values[:, :, :1], unbent(values[:, :, 1:], most[:, None, :, None]) * knees.unsqueeze(-1)], 2)


def _products(matrices: Tensor, columns: Tensor) -> Tensor:
    """[runs, arms, n, width] and [runs, arms or 1, width, rounds] -> [runs, arms, n, rounds]."""
    if columns.shape[1] > 1:
        return matrices @ columns
    return (matrices.flatten(1, 2) @ columns[:, 0]).unflatten(1, matrices.shape[1:3])
