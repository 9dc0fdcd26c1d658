"""Sums over plays in the model's units, and how they follow when the units change.

A point is a play's features and then one target, [runs, outputs, rows, width + 1], or zeros where that target is
unknown. Moments are the sums of its outer product for each arm, [runs, outputs, arms, width + 1, width + 1].
"""

import torch
from torch import Tensor

from torchbandit.numerics.grouped import add_moments
from torchbandit.numerics.linalg import diagonal, invert

_RIDGE = 1e-3  # of a play


def add(moments: Tensor, arms: Tensor, points: Tensor) -> Tensor:
    """In place. `arms` is [runs, rows]."""
    add_moments(moments.flatten(0, 1), arms.repeat_interleave(points.shape[1], 0), points.flatten(0, 1))
    return moments


def translated(moments: Tensor, arms: Tensor, before: Tensor, after: Tensor, shift: Tensor, factor: Tensor) -> Tensor:
    """`moments` under the linear map that best takes each arm's points from `before` to `after`.

    Where an arm's points do not tell, all arms' do. Where none tells, features stay as they are, and a target is
    multiplied by `factor` and moved by `shift`, both [runs, outputs].
    """
    size = before.shape[-1]
    change = torch.eye(size, dtype=before.dtype, device=before.device).repeat(*shift.shape, 1, 1, 1)
    change[..., 0, 0, -1], change[..., 0, -1, -1] = shift, factor
    joint = add(moments.new_zeros(*moments.shape[:3], 2 * size, 2 * size), arms, torch.cat([before, after], -1))
    for sums in (joint.sum(2, keepdim=True), joint):
        gram, cross = sums[..., :size, :size], sums[..., :size, size:]
        misfit = cross - gram @ change
        diagonal(gram).add_(_RIDGE)
        change = change + invert(gram) @ misfit
    return change.mT @ moments @ change
