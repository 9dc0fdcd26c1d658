"""Sums over plays in the model's units, and how they follow when the units change.

A point is a play's features and then one target. Moments are the sums of its outer product for each outcome and arm,
[runs, outputs, arms, width + 1, width + 1], over the plays for which that target is known.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.kernels.plays import add_points_loop
from torchbandit.numerics.grouped import add_products
from torchbandit.numerics.linalg import diagonal, invert, product, sandwich

_RIDGE = 1e-3  # of a play


class Points(NamedTuple):
    """Plays in the model's units."""

    arms: Tensor  # [runs, rows]
    known: Tensor  # bool [runs, rows, outputs]
    features: Tensor  # [runs, rows, width]
    targets: Tensor  # [runs, rows, outputs]


def add(moments: Tensor, points: Points, others: Points | None = None) -> Tensor:
    """In place. With `others`, the same plays in other units, it adds each point times its other's transpose."""
    others = others or points
    _add(moments, *points, others.features, others.targets)
    return moments


def translated(moments: Tensor, before: Points, after: Points, shift: Tensor, factor: Tensor) -> Tensor:
    """`moments` under the linear map that best takes each arm's points from `before` to `after`.

    Where an arm's points do not tell, all arms' do. Where none tells, features stay as they are, and a target is
    multiplied by `factor` and moved by `shift`, both [runs, outputs].
    """
    change = torch.eye(moments.shape[-1], dtype=moments.dtype, device=moments.device).repeat(*shift.shape, 1, 1, 1)
    change[..., 0, 0, -1], change[..., 0, -1, -1] = shift, factor
    own = add(torch.zeros_like(moments), before), add(torch.zeros_like(moments), before, after)
    for gram, cross in ([sums.sum(2, keepdim=True) for sums in own], own):
        misfit = cross.sub_((gram.flatten(2, 3) @ change[:, :, 0]).view_as(cross))
        diagonal(gram).add_(_RIDGE)
        change = product(invert(gram), misfit).add_(change)
    return sandwich(change, moments)


@add_points_loop
def _add(moments: Tensor, arms: Tensor, known: Tensor, *sides: Tensor) -> None:
    def stacked(features: Tensor, targets: Tensor) -> Tensor:
        points = torch.cat([features.unsqueeze(1).expand(-1, known.shape[2], -1, -1), targets.mT.unsqueeze(-1)], -1)
        return points.mul_(known.mT.unsqueeze(-1)).flatten(0, 1)

    left = stacked(*sides[:2])
    right = left if sides[0] is sides[2] else stacked(*sides[2:])
    add_products(moments.flatten(0, 1), arms.repeat_interleave(known.shape[2], 0), left, right)
