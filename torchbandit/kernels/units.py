"""Loops that restate contexts and outcomes in the default estimator's units."""

import torch

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import FEW, LANES, load, load_few, store, zeros
from torchbandit.kernels.rows import index


@inlined
def map_row(context: Array, fences: Array, matrix: Array, features: Array) -> None:
    """One run's `Columns` on one context, inside a loop."""
    for start in range(0, len(features), LANES):
        sums = zeros(matrix)
        for column in range(len(context)):
            fenced = min(max(context[column], fences[0, column]), fences[1, column])
            sums += (fenced - fences[2, column]) * load(matrix, (column, start))
        store(features, (start,), sums)
    features[0] = 1


@kernel(
    {"width": 32},
    contexts="view float64[runs, rows, columns]",
    fences="float64[runs, 3, columns]",
    matrix="float64[runs, columns, width]",
    features="new float64[runs, rows, width]",
)
def mapped_loop(first: int, last: int, contexts: Array, fences: Array, matrix: Array, features: Array) -> None:
    for run in range(first, last):
        for row in range(contexts.shape[1]):
            map_row(contexts[run, row], fences[run], matrix[run], features[run, row])


@kernel(
    arms="view int64[runs, rows]",
    outcomes="view float64[runs, rows, resources+1]",
    fences="float64[runs, 2]",
    knees="float64[runs, arms, resources]",
    origin="float64[runs, resources+1]",
    unit="float64[runs, resources+1]",
    targets="new float64[runs, rows, resources+1]",
)
def targets_loop(
    first: int,
    last: int,
    arms: Array,
    outcomes: Array,
    fences: Array,
    knees: Array,
    origin: Array,
    unit: Array,
    targets: Array,
) -> None:
    for run in range(first, last):
        for row in range(arms.shape[1]):
            arm, reward = (
                index(arms[run, row], knees.shape[1]),
                min(max(outcomes[run, row, 0], fences[run, 0]), fences[run, 1]),
            )
            targets[run, row, 0] = (reward - origin[run, 0]) / unit[run, 0]
            for cost in range(1, outcomes.shape[2], FEW):
                bent = torch.log1p(load_few(outcomes, (run, row, cost)) / load_few(knees, (run, arm, cost - 1)))
                store(targets, (run, row, cost), (bent - load_few(origin, (run, cost))) / load_few(unit, (run, cost)))
