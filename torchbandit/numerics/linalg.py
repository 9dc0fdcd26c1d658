"""Batched algebra on small matrices. Nothing here waits for the device."""

import torch
from torch import Tensor

from torchbandit.kernels.algebra import JITTER, apply_loop, inverse_loop, product_loop


def invert(matrices: Tensor) -> Tensor:
    """Inverses of positive definite `matrices` [..., n, n], in place."""
    invert_in_place(matrices)
    return matrices


@apply_loop
def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[..., n, m] and [..., m] -> [..., n]."""
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


@product_loop
def product(left: Tensor, right: Tensor) -> Tensor:
    """Of square matrices [..., n, n]."""
    return left @ right


def sandwich(outside: Tensor, inside: Tensor) -> Tensor:
    """outside' inside outside. All are [..., n, n]."""
    return product(outside.mT, product(inside, outside))


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Two vectors [..., n] -> [..., 1]."""
    return (left * right).sum(-1, keepdim=True)


def outer(vectors: Tensor) -> Tensor:
    """[..., n] -> [..., n, n]."""
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)


def diagonal(matrices: Tensor) -> Tensor:
    """A view, [..., n, n] -> [..., n]."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def ratio(numerator: Tensor, denominator: Tensor, otherwise: float = 0.0) -> Tensor:
    """The quotient where the denominator is positive. A floor on it instead would depend on the units."""
    return torch.where(denominator > 0, numerator / denominator, otherwise)


def like(example: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The tensors in the dtype of `example`. Even a cast that changes nothing is an operation to pay for."""
    return [tensor if tensor.dtype == example.dtype else tensor.to(example.dtype) for tensor in tensors]


def cholesky(matrices: Tensor) -> Tensor:
    """Lower roots of `matrices` [..., n, n], which are overwritten."""
    matrices.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER)
    return torch.linalg.cholesky_ex(matrices.mT).L  # the same matrices, laid out as LAPACK wants them


@inverse_loop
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


def times_columns(matrices: Tensor, columns: Tensor) -> Tensor:
    """[runs, arms, n, m] and [runs, arms or 1, m, rounds] -> [runs, arms, n, rounds]."""
    if columns.shape[1] > 1:
        return matrices @ columns
    return (matrices.flatten(1, 2) @ columns[:, 0]).unflatten(1, matrices.shape[1:3])
