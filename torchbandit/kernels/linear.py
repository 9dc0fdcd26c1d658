"""Loops for linear posteriors."""

import math
from typing import Annotated

import torch

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.lanes import TILE, read_tile, write_tile, zeros_tile
from torchbandit.kernels.rows import add_outer, dot, index, quadratic, transposed

_LARGEST = {"features": 32}


@kernel()
def metric_loop(
    first: int,
    last: int,
    example: Annotated[Array, "real[runs]"],
    grams: Annotated[Array, "float64[runs, n, models, cells]"],
    factors: Annotated[Array, "strided float64[runs, models|1, n]"],
    metric: Annotated[Array, "new real[runs, models, cells]"],
) -> None:
    for run in range(first, last):
        for model in range(metric.shape[1]):
            total = metric[run, model]
            for gram in range(grams.shape[1]):
                cells, factor = grams[run, gram, model], factors[run, model, gram]
                for i in range(len(total)):
                    total[i] = cells[i] * factor + (total[i] if gram else 0)


@kernel(**_LARGEST)
def projected_loop(
    first: int,
    last: int,
    contexts: Annotated[Array, "view real[runs, rounds, arms|1, features]"],
    metric: Annotated[Array, "real[runs, models, features, features]"],
    mean: Annotated[Array, "real[runs, outputs, models, features]"],
    model_of_arm: Annotated[Array, "int64[runs, arms]"],
    outcomes: Annotated[Array, "new real[runs, rounds, outputs, arms]"],
    norms: Annotated[Array, "new real[runs, rounds, arms]"],
    least_cost: float,
) -> None:
    for run in range(first, last):
        for round in range(contexts.shape[1]):
            for arm in range(model_of_arm.shape[1]):
                model, context = index(model_of_arm[run, arm], metric.shape[1]), contexts[run, round, arm]
                for output in range(mean.shape[1]):
                    value = dot(mean[run, output, model], context)
                    outcomes[run, round, output, arm] = least_cost if output and value < least_cost else value
                norms[run, round, arm] = math.sqrt(max(quadratic(metric[run, model], context), 0))


@kernel(**_LARGEST)
def tiles_loop(
    first: int,
    last: int,
    contexts: Annotated[Array, "view real[runs, rounds, arms|1, features]"],
    metric: Annotated[Array, "real[runs, models, features, features]"],
    mean: Annotated[Array, "real[runs, outputs, models, features]"],
    model_of_arm: Annotated[Array, "int64[runs, arms]"],
    outcomes: Annotated[Array, "new real[runs, rounds, outputs, arms]"],
    norms: Annotated[Array, "new real[runs, rounds, arms]"],
    tile: Annotated[Array, "scratch real[features, 32]"],
    results: Annotated[Array, "scratch real[outputs+1, arms, 32]"],
    least_cost: float,
) -> None:
    """A tile holds one arm's contexts in some rounds."""
    (_, rounds, columns, features), outputs = contexts.shape, mean.shape[1]
    for i in range(features):
        write_tile(tile, i, zeros_tile(tile))
    for run in range(first, last):
        for start in range(0, rounds, TILE):
            for arm in range(model_of_arm.shape[1]):
                model = index(model_of_arm[run, arm], metric.shape[1])
                if arm < columns:
                    transposed(contexts[run, start:, arm], tile)
                matrix, square = metric[run, model], zeros_tile(tile)
                for i in range(features):
                    row = matrix[i, i] * read_tile(tile, i)
                    for j in range(i):
                        row += (matrix[i, j] + matrix[j, i]) * read_tile(tile, j)
                    square += row * read_tile(tile, i)
                write_tile(results[outputs], arm, torch.sqrt(torch.clamp_min(square, 0)))
                for output in range(outputs):
                    value = zeros_tile(tile)
                    for i in range(features):
                        value += mean[run, output, model, i] * read_tile(tile, i)
                    write_tile(results[output], arm, torch.clamp_min(value, least_cost if output else -math.inf))
            for output in range(outputs):
                transposed(results[output], outcomes[run, start : start + TILE, output])
            transposed(results[outputs], norms[run, start : start + TILE])


@kernel()
def add_one_loop(
    first: int,
    last: int,
    mean: Annotated[Array, "changed float64[runs, outputs, models, features]"],
    inverse_gram: Annotated[Array, "changed float64[runs, 1, models, features, features]"],
    plays: Annotated[Array, "changed float64[runs, models]"],
    model_of_arm: Annotated[Array, "int64[runs, arms]"],
    arms: Annotated[Array, "int64[runs, 1]"],
    contexts: Annotated[Array, "real[runs, 1, features]"],
    outcomes: Annotated[Array, "float64[runs, 1, outputs]"],
    work: Annotated[Array, "scratch float64[3, features]"],
) -> None:
    context, direction, step = work[0], work[1], work[2]
    for run in range(first, last):
        if arms[run, 0] < 0:
            continue
        model = index(model_of_arm[run, index(arms[run, 0], model_of_arm.shape[1])], plays.shape[1])
        for i in range(len(context)):
            context[i] = contexts[run, 0, i]
        for i in range(len(context)):
            direction[i] = dot(inverse_gram[run, 0, model, i], context)
        scale = -1 / (1 + max(dot(direction, context), 0))
        for i in range(len(context)):
            step[i] = direction[i] * scale
        add_outer(inverse_gram[run, 0, model], direction, step)
        for output in range(mean.shape[1]):
            error = dot(mean[run, output, model], context) - outcomes[run, 0, output]
            for i in range(len(context)):
                mean[run, output, model, i] += error * step[i]
        plays[run, model] += 1
