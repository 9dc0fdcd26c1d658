"""Counts of rounds, and sequences that follow them."""

import torch
from torch import Tensor

from torchbandit.kernels.prices import GOLDEN

# A graph would keep a Python number for ever, so within one a count is a tensor with no axes.
Count = int | Tensor


def positions(start: Count, count: int, device: torch.device, dtype: torch.dtype = torch.long) -> Tensor:
    """`start` and the whole numbers after it, [count]."""
    if isinstance(start, Tensor):
        return torch.arange(count, dtype=dtype, device=device) + start
    return torch.arange(start, start + count, dtype=dtype, device=device)


def span(values: Tensor, start: Count, count: int) -> Tensor:
    """`values[:, start : start + count]`."""
    if isinstance(start, Tensor):
        return values.index_select(1, positions(start, count, values.device))
    return values[:, start : start + count]


def as_float(count: Count, device: torch.device) -> Tensor:
    """A float64 tensor with no axes. Nothing is copied from the host."""
    return count.double() if isinstance(count, Tensor) else torch.full((), count, dtype=torch.float64, device=device)


def evenly(start: Count, count: int, device: torch.device, step: float = GOLDEN) -> Tensor:
    """Float64 [count], part of a sequence of which any stretch covers 0 to 1 evenly.

    It serves in place of random numbers where a draw would make a decision's propensity unknown.
    """
    return positions(start, count, device, torch.float64).mul_(step).frac_()
