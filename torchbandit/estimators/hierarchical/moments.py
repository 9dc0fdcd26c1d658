"""Sums over plays in the model's units, and how they follow when the units change.

A point is a play's features and then one target. Moments are the sums of its outer product for each outcome and arm,
[runs, outputs, arms, width + 1, width + 1], over the plays for which that target is known.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, load, store
from torchbandit.kernels.rows import index, multiply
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


@inlined
def _add_chunk(points: Array, others: Array, known: Array, moments: Array, sums: Array) -> None:
    """Add rows of (features, all targets) to one arm's `moments` [outputs, size, size], for the `known` outputs."""
    width = moments.shape[1] - 1
    multiply(points.T, others, sums)
    for output in range(len(known)):
        for i in range(width + 1 if known[output] else 0):
            row, kept = i if i < width else width + output, moments[output, i]
            last = kept[width] + sums[row, width + output]
            for start in range(0, width, LANES):
                store(kept, (start,), load(kept, (start,)) + load(sums, (row, start)))
            kept[width] = last


@kernel(
    moments="changed float64[runs, outputs, arms, width+1, width+1]",
    arms="view int64[runs, rows]",
    known="view bool[runs, rows, outputs]",
    features="float64[runs, rows, width]",
    targets="float64[runs, rows, outputs]",
    other_features="float64[runs, rows, width]",
    other_targets="float64[runs, rows, outputs]",
    chain="scratch int64[arms+rows]",
    sums="scratch float64[width+outputs, width+outputs]",
    points="scratch float64[2, 32, width+outputs]",
)
def _add_loop(
    first: int,
    last: int,
    moments: Array,
    arms: Array,
    known: Array,
    features: Array,
    targets: Array,
    other_features: Array,
    other_targets: Array,
    chain: Array,
    sums: Array,
    points: Array,
) -> None:
    """An arm's rows are taken together, and those with the same known outputs share the work on their features."""
    count, (_, rows, width) = moments.shape[2], features.shape
    for run in range(first, last):
        for arm in range(count):
            chain[rows + arm] = -1
        for row in range(rows - 1, -1, -1):
            head = rows + index(arms[run, row], count)
            chain[row], chain[head] = chain[head], row
        for arm in range(count):
            row, size = chain[rows + arm], 0
            while row >= 0:
                for start in range(0, width, LANES):
                    store(points, (0, size, start), load(features, (run, row, start)))
                    store(points, (1, size, start), load(other_features, (run, row, start)))
                following, goes_on = chain[row], chain[row] >= 0 and size + 1 < points.shape[1]
                for output in range(known.shape[2]):
                    points[0, size, width + output] = targets[run, row, output]
                    points[1, size, width + output] = other_targets[run, row, output]
                    goes_on &= known[run, row, output] == known[run, following, output]
                size += 1
                if not goes_on:
                    _add_chunk(points[0, :size], points[1, :size], known[run, row], moments[run, :, arm], sums)
                    size = 0
                row = following


@_add_loop
def _add(moments: Tensor, arms: Tensor, known: Tensor, *sides: Tensor) -> None:
    def stacked(features: Tensor, targets: Tensor) -> Tensor:
        points = torch.cat([features.unsqueeze(1).expand(-1, known.shape[2], -1, -1), targets.mT.unsqueeze(-1)], -1)
        return points.mul_(known.mT.unsqueeze(-1)).flatten(0, 1)

    left = stacked(*sides[:2])
    right = left if sides[0] is sides[2] else stacked(*sides[2:])
    add_products(moments.flatten(0, 1), arms.repeat_interleave(known.shape[2], 0), left, right)
