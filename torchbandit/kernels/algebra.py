"""Loops for algebra on many small matrices. Eight of them are factored side by side."""

from typing import Annotated

import torch

from torchbandit.kernels import Array, inlined, kernel, rows
from torchbandit.kernels.lanes import FEW, load_few, store, zeros_few

JITTER = 1e-13  # of each diagonal entry: keeps a huge, collinear Gram matrix positive definite


@inlined
def _factor(matrices: Array, work: Array) -> Array:
    """Leave the roots in `work` [n, n, 8], with their diagonals inverted. Gives half of each log determinant."""
    n, logarithms = len(work), zeros_few(work)
    for lane in range(FEW):
        matrix = matrices[min(lane, len(matrices) - 1)]
        for i in range(n):
            for j in range(i + 1):
                work[i, j, lane] = matrix[i, j]
    for j in range(n):
        entry = load_few(work, (j, j, 0))
        pivot = entry * (1 + JITTER)
        for k in range(j):
            pivot -= load_few(work, (j, k, 0)) * load_few(work, (j, k, 0))
        pivot = torch.clamp_min(pivot, entry * JITTER)
        logarithms += torch.log(pivot)
        scale = 1 / torch.sqrt(pivot)
        store(work, (j, j, 0), scale)
        for i in range(j + 1, n):
            entry = load_few(work, (i, j, 0))
            for k in range(j):
                entry -= load_few(work, (i, k, 0)) * load_few(work, (j, k, 0))
            store(work, (i, j, 0), entry * scale)
    return logarithms / 2


@inlined
def invert_few(matrices: Array, log_roots: Array, work: Array) -> None:
    """`invert_in_place` for up to eight matrices, inside a loop."""
    n = len(work)
    store(log_roots, (0,), _factor(matrices, work))
    for i in range(n):
        for j in range(i):
            entry = zeros_few(work)
            for k in range(j, i):
                entry -= load_few(work, (i, k, 0)) * load_few(work, (k, j, 0))
            store(work, (i, j, 0), entry * load_few(work, (i, i, 0)))
    for i in range(n):
        for j in range(i + 1):
            entry = zeros_few(work)
            for k in range(i, n):
                entry += load_few(work, (k, i, 0)) * load_few(work, (k, j, 0))
            store(work, (i, j, 0), entry)
    for lane in range(len(matrices)):
        for i in range(n):
            for j in range(i + 1):
                matrices[lane, i, j] = matrices[lane, j, i] = work[i, j, lane]


@kernel(n=96)
def inverse_loop(
    first: int,
    last: int,
    matrices: Annotated[Array, "changed float64[..., n, n]"],
    log_roots: Annotated[Array, "new float64[...]"],
    work: Annotated[Array, "scratch float64[n, n, 8]"],
) -> None:
    for start in range(first, last, FEW):
        stop = min(start + FEW, last)
        invert_few(matrices[start:stop], log_roots[start:stop], work)


_LARGEST = {"n": 32}


@kernel()
def apply_loop(
    first: int,
    last: int,
    matrices: Annotated[Array, "view float64[..., n, m]"],
    vectors: Annotated[Array, "float64[..., m]"],
    result: Annotated[Array, "new float64[..., n]"],
) -> None:
    for item in range(first, last):
        for row in range(result.shape[1]):
            result[item, row] = rows.dot(matrices[item, row], vectors[item])


@kernel(**_LARGEST)
def product_loop(
    first: int,
    last: int,
    left: Annotated[Array, "strided float64[..., n, n]"],
    right: Annotated[Array, "float64[..., n, n]"],
    result: Annotated[Array, "new float64[..., n, n]"],
) -> None:
    for item in range(first, last):
        rows.multiply(left[item], right[item], result[item])
