"""Batched algebra on small matrices. Nothing here waits for the device."""

import torch
from torch import Tensor

from torchbandit.kernels import Array, kernel, rows
from torchbandit.numerics.cholesky import invert_in_place

_LARGEST = {"n": 32}


def invert(matrices: Tensor) -> Tensor:
    """Inverses of positive definite `matrices` [..., n, n], in place."""
    invert_in_place(matrices)
    return matrices


@kernel(matrices="view float64[..., n, m]", vectors="float64[..., m]", result="new float64[..., n]")
def _apply_loop(first: int, last: int, matrices: Array, vectors: Array, result: Array) -> None:
    for item in range(first, last):
        for row in range(result.shape[1]):
            result[item, row] = rows.dot(matrices[item, row], vectors[item])


@_apply_loop
def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[..., n, m] and [..., m] -> [..., n]."""
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


@kernel(_LARGEST, left="strided float64[..., n, n]", right="float64[..., n, n]", result="new float64[..., n, n]")
def _product_loop(first: int, last: int, left: Array, right: Array, result: Array) -> None:
    for item in range(first, last):
        rows.multiply(left[item], right[item], result[item])


@_product_loop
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
