"""Summaries of columns [runs, rows, columns] over the cells that are `known`, a bool tensor that broadcasts to them."""

import torch
from torch import Tensor

from torchbandit.numerics.linalg import ratio


def average(values: Tensor, known: Tensor) -> Tensor:
    """[runs, columns]; 0 where nothing is known."""
    return ratio((values * known).sum(1), known.sum(1))


def clip_bounds(values: Tensor, known: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """The median of each column, and how far below and above it a value is believed. Each is [runs, columns].

    The bounds stand at `reach` times the distance of the farthest ordinary value.
    Only the values that differ from the median say what is ordinary, so a rare click is no freak. Of n such values
    the farthest sqrt(n) / 3, and at least one of three, are passed over. Growing data thus keeps ever more of a tail.
    """
    middle = values.masked_fill(~known, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num_()
    distances = (values - middle).abs_().mul_(known)
    differing = (distances > 0).sum(1, keepdim=True)
    passed_over = (differing.double().sqrt() / 3).ceil().long() * (differing > 2)
    farthest = distances.topk(min(int(values.shape[1] ** 0.5 / 3) + 2, values.shape[1]), 1).values
    radius = reach * farthest.gather(1, passed_over)[:, 0]
    radius = torch.where(radius > 0, radius, torch.inf)  # a column that has never varied may yet
    return middle[:, 0], middle[:, 0] - radius, middle[:, 0] + radius
