"""The arithmetic that turns a linear posterior into scores.

A model is `stacked` as [features + 1, features]: a metric, and below it the weighted coefficients.
"""

import math

import torch
from torch import Tensor

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.lanes import LANES, TILE, read_tile, write_tile, zeros_tile
from torchbandit.kernels.rows import dot, index, quadratic, transposed
from torchbandit.numerics.chunks import in_cache
from torchbandit.numerics.grouped import rows_at

_LARGEST = {"features": 32}
_SCORES = {
    "contexts": "view real[runs, rounds, arms|1, features]",
    "stacked": "real[runs, models, features+1, features]",
    "model_of_arm": "int64[runs, arms]",
    "means": "new real[runs, rounds, arms]",
    "norms": "new real[runs, rounds, arms]",
}


def combine(weights: Tensor, values: Tensor) -> Tensor:
    """[runs, outputs] and [runs, outputs, ...] -> their weighted sum, [runs, ...]."""
    return torch.bmm(weights.unsqueeze(1), values.flatten(2)).view(-1, *values.shape[2:])


def stack(metric: Tensor, weights: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """From `metric` [runs, models, features, features], and the `weights` of a posterior's `mean`."""
    runs, models, features, _ = metric.shape
    _stack(stacked := metric.new_empty(runs, models, features + 1, features, dtype=dtype), metric, weights, mean)
    return stacked


@kernel(
    stacked="changed real[runs, models, features+1, features]",
    metric="float64[runs, models, features, features]",
    weights="float64[runs, outputs]",
    mean="strided float64[runs, outputs, models, features]",
)
def _stack_loop(first: int, last: int, stacked: Array, metric: Array, weights: Array, mean: Array) -> None:
    _, outputs, models, features = mean.shape
    for run in range(first, last):
        for model in range(models):
            for i in range(features):
                coefficient = 0.0
                for output in range(outputs):
                    coefficient += weights[run, output] * mean[run, output, model, i]
                stacked[run, model, features, i] = coefficient
                for j in range(features):
                    stacked[run, model, i, j] = metric[run, model, i, j]


@_stack_loop
def _stack(stacked: Tensor, metric: Tensor, weights: Tensor, mean: Tensor) -> None:
    stacked.copy_(torch.cat([metric, combine(weights, mean).unsqueeze(2)], 2))


def project(contexts: Tensor, stacked: Tensor, model_of_arm: Tensor) -> tuple[Tensor, Tensor]:
    """[runs, rounds, arms or 1, features] -> the mean and the norm, each [runs, rounds, arms]."""
    return (_in_tiles if contexts.shape[1] >= LANES else _one_by_one)(contexts, stacked, model_of_arm)


@kernel(_LARGEST, **_SCORES)
def _projected_loop(
    first: int, last: int, contexts: Array, stacked: Array, model_of_arm: Array, means: Array, norms: Array
) -> None:
    _, rounds, _, features = contexts.shape
    for run in range(first, last):
        for round in range(rounds):
            for arm in range(model_of_arm.shape[1]):
                model, context = (
                    stacked[run, index(model_of_arm[run, arm], stacked.shape[1])],
                    contexts[run, round, arm],
                )
                means[run, round, arm] = dot(model[features], context)
                norms[run, round, arm] = math.sqrt(max(quadratic(model, context), 0))


@kernel(_LARGEST, **_SCORES, tile="scratch real[features, 32]", results="scratch real[2, arms, 32]")
def _tiles_loop(
    first: int,
    last: int,
    contexts: Array,
    stacked: Array,
    model_of_arm: Array,
    means: Array,
    norms: Array,
    tile: Array,
    results: Array,
) -> None:
    """A tile holds one arm's contexts in some rounds."""
    _, rounds, columns, features = contexts.shape
    for i in range(features):
        write_tile(tile, i, zeros_tile(tile))
    for run in range(first, last):
        for start in range(0, rounds, TILE):
            for arm in range(model_of_arm.shape[1]):
                model = stacked[run, index(model_of_arm[run, arm], stacked.shape[1])]
                if arm < columns:
                    transposed(contexts[run, start:, arm], tile)
                mean = square = zeros_tile(tile)
                for i in range(features):
                    row = model[i, i] * read_tile(tile, i)
                    for j in range(i):
                        row += (model[i, j] + model[j, i]) * read_tile(tile, j)
                    mean, square = mean + model[features, i] * read_tile(tile, i), square + row * read_tile(tile, i)
                write_tile(results[0], arm, mean)
                write_tile(results[1], arm, torch.sqrt(torch.clamp_min(square, 0)))
            transposed(results[0], means[run, start : start + TILE])
            transposed(results[1], norms[run, start : start + TILE])


def _projected(contexts: Tensor, stacked: Tensor, model_of_arm: Tensor) -> tuple[Tensor, Tensor]:
    if contexts.shape[2] == 1:
        mean, square = (rows_at(part, model_of_arm).mT for part in _crossed(stacked, contexts[:, :, 0]))
    else:
        mean, square = in_cache(_paired, rows_at(stacked, model_of_arm), contexts)
    return mean, square.relu_().sqrt_()


_one_by_one, _in_tiles = _projected_loop(_projected), _tiles_loop(_projected)


def _paired(stacked: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
    """Arm i's model on arm i's contexts: the mean and the squared norm, each [runs, rounds, arms]."""
    runs, rounds, arms, features = contexts.shape
    columns = contexts.permute(0, 2, 3, 1)  # rounds last: the axis that vectorises
    products = torch.bmm(stacked.flatten(0, 1), columns.flatten(0, 1)).view(runs, arms, -1, rounds)
    return products.select(2, features).mT, products.narrow(2, 0, features).mul_(columns).sum(2).mT


def _crossed(stacked: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Every model on every context in `rows` [runs, n, features]: the same two, each [runs, models, n]."""
    columns = rows.mT.contiguous()
    products = torch.bmm(stacked.flatten(1, 2), columns).unflatten(1, stacked.shape[1:3])
    return products[:, :, -1], products[:, :, :-1].mul_(columns.unsqueeze(1)).sum(2)
