"""Least squares on each arm's sums, for the clusterers that compare arms by their residuals.

Coefficients are [..., features, outputs] throughout.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.scales import outcome_scales
from torchbandit.core.statistics import OutcomeSums
from torchbandit.numerics.linalg import apply, outer

_JITTER = 1e-11  # of each diagonal entry: keeps collinear features solvable


class Panel(NamedTuple):
    """For each outcome, the sum of z z' for z = (features, that outcome, 1): [..., outputs, features + 2, the same].

    The leading axes are the runs, and then arms or clusters. Of the last row, only the count is filled in.
    """

    moments: Tensor

    @classmethod
    def of(cls, sums: OutcomeSums) -> "Panel":
        runs, outputs, arms, features = sums.cross.shape
        moments = sums.cross.new_zeros(runs, outputs, arms, features + 2, features + 2)
        moments[..., :-2, :-2], moments[..., -2, -2], moments[..., -1, -1] = sums.gram, sums.squares, sums.count
        moments[..., :-2, -2] = moments[..., -2, :-2] = sums.cross
        return cls(moments.transpose(1, 2).contiguous())

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The runs, arms, features and outputs."""
        return self.moments.shape[0], self.moments.shape[-4], self.moments.shape[-1] - 2, self.moments.shape[-3]

    @property
    def plays(self) -> Tensor:
        """[...]. A play of which some outcomes are known counts as that share of one."""
        return self.moments[..., -1, -1].mean(-1)

    @property
    def cross(self) -> Tensor:
        """X'y, [..., features, outputs]."""
        return self.moments[..., :-2, -2].mT

    def gram_times(self, coefficients: Tensor) -> Tensor:
        """Each outcome's X'X times its coefficients."""
        return apply(self.moments[..., :-2, :-2], coefficients.mT).mT


def regress(data: Panel) -> Tensor:
    """Least-squares coefficients. A feature that is always 0 gets 0."""
    gram = data.moments[..., :-2, :-2].clone(memory_format=torch.contiguous_format)
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + _JITTER).add_(diagonal == 0)
    return torch.cholesky_solve(data.cross.mT.unsqueeze(-1), torch.linalg.cholesky_ex(gram).L).squeeze(-1).mT


def residuals(data: Panel, coefficients: Tensor) -> Tensor:
    """Each outcome's residual sum of squares, [..., outputs]."""
    explained = (coefficients * (2 * data.cross - data.gram_times(coefficients))).sum(-2)
    return (data.moments[..., -2, -2] - explained).clamp(min=0)


def misfits(data: Panel, centres: Tensor, weights: Tensor) -> Tensor:
    """Every arm's weighted residual sum of squares under every centre, in one matrix product.

    `centres` [runs, ..., clusters, features, outputs], `weights` [runs, ..., outputs]
    -> [runs, ..., clusters, arms].
    """
    rows = pad(pad(centres.mT, (0, 1), value=-1.0), (0, 1))  # the residual of a play is z' times its outcome's row
    forms = outer(rows) * weights[..., None, :, None, None]
    products = forms.flatten(-3).flatten(1, -2) @ data.moments.flatten(2).mT
    return products.unflatten(1, centres.shape[1:-2])


def pool(data: Panel, labels: Tensor, clusters: int) -> Panel:
    """The sums [runs, ..., clusters] of the partitions `labels` [runs, ..., arms]."""
    members = labels.unsqueeze(-2) == torch.arange(clusters, device=labels.device).unsqueeze(-1)
    sums = members.flatten(1, -2).double() @ data.moments.flatten(2)
    return Panel(sums.view(*members.shape[:-1], *data.moments.shape[2:]))


def rescale(data: Panel, feature_units: Tensor, outcome_units: Tensor) -> Panel:
    """The same plays, measured in `feature_units` [runs, features] and `outcome_units` [runs, outputs]."""
    units = torch.cat(
        [feature_units.unsqueeze(1).expand(-1, outcome_units.shape[1], -1), outcome_units.unsqueeze(-1)], -1
    )
    units = pad(units, (0, 1), value=1.0).unsqueeze(1)
    return Panel(data.moments / units.unsqueeze(-1) / units.unsqueeze(-2))


def sizes(data: Panel) -> tuple[Tensor, Tensor]:
    """The root mean square of each feature and each outcome, or 1 in place of 0: [runs, features or outputs]."""
    power = data.moments.diagonal(dim1=-2, dim2=-1).sum(1)
    features = power.sum(1)
    return outcome_scales(features[:, :-2], features[:, -1:]), outcome_scales(power[..., -2], power[..., -1])
