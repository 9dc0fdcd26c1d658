"""Adam on the classifier-Lasso's objective, made to land on the penalty's corners."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchbandit.clusterers.base import Clustering
from torchbandit.clusterers.lasso_objective import Objective

_REGROUP_EVERY = 10  # steps
_ADAM: dict[str, Any] = {
    "beta1": 0.7,
    "beta2": 0.9,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "foreach": False,
}


def descend(
    objective: Objective,
    vectors: Tensor,
    centres: Tensor,
    errors: Tensor,
    rates: list[float],
    *,
    hold_apart: bool,
    regroup: bool,
) -> tuple[Tensor, Tensor]:
    """Improve `vectors` and `centres` by a step at each of `rates`, in units of `errors` [runs, 1, features, outputs].

    The variables are the centres and each arm's offset from the centre that fits it best, so a fused arm moves
    with its centre. Adam alone would circle an offset of 0 and never land on it. So an offset that turns round
    is set to 0, and it stays there for as long as the penalty's grip outweighs the loss.

    Every arm that is not fused pulls on every centre, and where groups overlap that draws the centres into one.
    With `hold_apart` a centre follows only its own arms. With `regroup`, for a rough start, the arms choose their
    centres anew every few steps.
    """
    arms = slice(vectors.shape[1])
    # Relative to Q, so that Adam's epsilon means the same in any unit.
    at_first = objective(objective.fuse(vectors, centres)[0], centres)
    gradient_unit = errors / at_first.clamp(min=1e-100)[:, None, None, None]
    momentum, power = (torch.zeros_like(torch.cat([vectors, centres], 1)).contiguous() for _ in range(2))
    count = torch.zeros((), device="cpu")

    for step, rate in enumerate(rates):
        if step == 0 or (regroup and step % _REGROUP_EVERY == 0):
            vectors, labels, _ = objective.fuse(vectors, centres)
            members = Clustering(labels, centres.shape[1]).memberships
            point = (torch.cat([vectors - _mix(members, centres), centres], 1) / errors).contiguous()

        by_vector, by_centre, grip = objective.gradients(vectors, centres, members if hold_apart else None)
        excess = 1 - grip / torch.linalg.vector_norm(by_vector, dim=(2, 3)).clamp(min=1e-300)
        by_offset = by_vector * excess.clamp(min=0)[..., None, None]
        gradient = torch.cat([by_offset, by_centre + _mix(members.mT, by_vector)], 1).mul_(gradient_unit)

        before = point[:, arms].clone()
        # The functional form: building a `torch.optim.Adam` imports the compiler, which takes a second.
        adam([point], [gradient], [momentum], [power], [], [count], lr=rate, **_ADAM)
        turned = (point[:, arms] * before).sum((2, 3), keepdim=True) < 0
        point[:, arms].masked_fill_(turned, 0)
        momentum[:, arms].masked_fill_(turned, 0)
        offsets, centres = (point * errors).split(members.shape[1:], 1)
        vectors = offsets + _mix(members, centres)
    return vectors, centres


def _mix(weights: Tensor, coefficients: Tensor) -> Tensor:
    """[runs, n, k] times [runs, k, features, outputs]."""
    return (weights @ coefficients.flatten(2)).unflatten(2, coefficients.shape[2:])
