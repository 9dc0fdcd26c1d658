"""Least squares on `Statistics`, for the clusterers that compare arms by their residuals.

Coefficients are [..., features, outputs] throughout.
"""

import torch
from torch import Tensor

from torchbandit.core.statistics import Statistics

_JITTER = 1e-11  # of each diagonal entry: keeps collinear features solvable


def regress(data: Statistics) -> Tensor:
    """Least-squares coefficients. A feature that is always 0 gets 0."""
    gram = data.gram.clone()
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + _JITTER).add_(diagonal == 0)
    return torch.cholesky_solve(data.cross, torch.linalg.cholesky_ex(gram).L)


def residuals(data: Statistics, coefficients: Tensor) -> Tensor:
    """Each outcome's residual sum of squares, [..., outputs]."""
    explained = (coefficients * (2 * data.cross - data.gram @ coefficients)).sum(-2)
    return (data.squares - explained).clamp(min=0)


def misfits(data: Statistics, centres: Tensor, weights: Tensor) -> Tensor:
    """Every arm's weighted residual sum of squares under every centre, in one matrix product.

    `centres` [runs, ..., clusters, features, outputs], `weights` [runs, ..., outputs]
    -> [runs, ..., clusters, arms].
    """
    outputs = data.outputs
    minus_one = -torch.eye(outputs + 1, outputs, dtype=centres.dtype, device=centres.device)
    # The residual of a play z = (context, outcomes, 1) is z' times these columns.
    columns = torch.cat([centres, minus_one.expand(*centres.shape[:-2], -1, -1)], -2)
    forms = (columns * weights[..., None, None, :]) @ columns.mT
    products = forms.flatten(-2).flatten(1, -2) @ data.moments.flatten(2).mT
    return products.unflatten(1, centres.shape[1:-2])


def pool(data: Statistics, labels: Tensor, clusters: int) -> Statistics:
    """The statistics [runs, ..., clusters] of the partitions `labels` [runs, ..., arms]."""
    members = labels.unsqueeze(-2) == torch.arange(clusters, device=labels.device).unsqueeze(-1)
    sums = members.flatten(1, -2).double() @ data.moments.flatten(2)
    return Statistics(sums.view(*members.shape[:-1], *data.moments.shape[2:]), data.features)


def rescale(data: Statistics, feature_units: Tensor, outcome_units: Tensor) -> Statistics:
    """The same plays, measured in `feature_units` [runs, features] and `outcome_units` [runs, outputs]."""
    units = torch.cat([feature_units, outcome_units, torch.ones_like(outcome_units[:, :1])], -1)
    return Statistics(data.moments / units[:, None, :, None] / units[:, None, None, :], data.features)


def sizes(data: Statistics) -> tuple[Tensor, Tensor]:
    """The root mean square of each feature and each outcome, or 1 in place of 0: [runs, features or outputs]."""
    power = data.moments.diagonal(dim1=-2, dim2=-1).sum(1)
    size = torch.where(power > 0, power / power[:, -1:], 1.0).sqrt()
    return size[:, : data.features], size[:, data.features : -1]
