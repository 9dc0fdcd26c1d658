"""Inverses and determinants of many small positive definite matrices. The loops factor eight of them side by side."""

import torch
from torch import Tensor

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import FEW, load_few, store, zeros_few

_JITTER = 1e-13  # of each diagonal entry: keeps a huge, collinear Gram matrix positive definite


def cholesky(matrices: Tensor) -> Tensor:
    """Lower roots of `matrices` [..., n, n], which are overwritten."""
    matrices.diagonal(dim1=-2, dim2=-1).mul_(1 + _JITTER)
    return torch.linalg.cholesky_ex(matrices.mT).L  # the same matrices, laid out as LAPACK wants them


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
        pivot = entry * (1 + _JITTER)
        for k in range(j):
            pivot -= load_few(work, (j, k, 0)) * load_few(work, (j, k, 0))
        pivot = torch.clamp_min(pivot, entry * _JITTER)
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


@kernel(
    {"n": 96},
    matrices="changed float64[..., n, n]",
    log_roots="new float64[...]",
    work="scratch float64[n, n, 8]",
)
def _inverse_loop(first: int, last: int, matrices: Array, log_roots: Array, work: Array) -> None:
    for start in range(first, last, FEW):
        stop = min(start + FEW, last)
        invert_few(matrices[start:stop], log_roots[start:stop], work)


@_inverse_loop
def invert_in_place(matrices: Tensor) -> Tensor:
    """Of `matrices` [..., n, n]. Gives half of the log determinant that each had, [...]."""
    root = cholesky(matrices)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    matrices.copy_(inverse_root.mT @ inverse_root)
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def log_integral(precision: Tensor, shift: Tensor) -> Tensor:
    """The log of the integral of exp(c'shift - c'precision c / 2) over c, less a constant: [...].

    `precision` [..., n, n] may be overwritten.
    """
    root = cholesky(precision)
    whitened = torch.linalg.solve_triangular(root, shift.unsqueeze(-1), upper=False).squeeze(-1)
    return (whitened.square() / 2 - root.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
