"""Batched algebra on small matrices. Nothing here waits for the device."""

import torch
from torch import Tensor

_JITTER = 1e-13  # of each diagonal entry: keeps a huge, collinear Gram matrix positive definite


def cholesky(matrices: Tensor) -> Tensor:
    """Lower roots of positive definite `matrices` [..., n, n], which are overwritten."""
    diagonal(matrices).mul_(1 + _JITTER)
    return torch.linalg.cholesky_ex(matrices.mT).L  # the same matrices, laid out as LAPACK wants them


def invert(matrices: Tensor) -> Tensor:
    """Inverses of positive definite `matrices` [..., n, n], which are overwritten."""
    return invert_root(cholesky(matrices))


def invert_root(root: Tensor) -> Tensor:
    """The inverse of root root'."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse_root.mT @ inverse_root


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[..., n, m] and [..., m] -> [..., n]."""
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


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
