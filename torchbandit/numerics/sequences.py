"""Numbers that serve for random ones, where a draw would make a decision's propensity unknown."""

import math

import torch
from torch import Tensor

GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


def evenly(start: int, count: int, device: torch.device, step: float = GOLDEN) -> Tensor:
    """Float64 [count], part of a sequence of which any stretch covers 0 to 1 evenly. The two steps are unrelated."""
    return torch.arange(start, start + count, dtype=torch.float64, device=device).mul_(step).frac_()
