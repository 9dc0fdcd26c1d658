"""Numbers that serve for random ones, where a draw would make a decision's propensity unknown."""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbandit.kernels import inlined

GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1
_DITHER = 0.03

Phases = TypeVar("Phases", Tensor, np.ndarray, float)


def evenly(start: int, count: int, device: torch.device, step: float = GOLDEN) -> Tensor:
    """Float64 [count], part of a sequence of which any stretch covers 0 to 1 evenly. The two steps are unrelated."""
    return torch.arange(start, start + count, dtype=torch.float64, device=device).mul_(step).frac_()


@inlined
def dithered(phases: Phases) -> Phases:
    """Factors on prices, from a little below 1 to a little above as `phases` go from 0 to 1."""
    return 1 + _DITHER * (2 * phases - 1)
