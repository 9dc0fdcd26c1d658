"""Numbers that serve for random ones, where a draw would make a decision's propensity unknown."""

import math

import torch
from torch import Tensor

_GOLDEN = (math.sqrt(5) - 1) / 2


def evenly(start: int, count: int, device: torch.device) -> Tensor:
    """Float64 [count], part of a sequence of which any stretch covers 0 to 1 evenly."""
    return torch.arange(start, start + count, dtype=torch.float64, device=device).mul_(_GOLDEN).frac_()
