"""What the default estimator believes, in the user's units."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.belief import Belief, Forecast
from torchbandit.core.posterior import Posterior
from torchbandit.estimators.hierarchical.basis import Basis, Columns
from torchbandit.estimators.hierarchical.links import Links
from torchbandit.kernels.lanes import TILE
from torchbandit.kernels.scoring import (
    bonus,
    fill_loop,
    inverse_link,
    worth_loop,
)
from torchbandit.numerics.linalg import like, times_columns

_SOFTNESS = 0.3  # of the cut at the best reward so far, in deviations of the reward


class Linked(Belief):
    """A linear `model` of the targets on the features of `basis`, seen through `links`.

    Args:
        model: its `inverse_gram` is a covariance.
        noise: [runs, outputs], the deviation of one target.

    Attributes:
        slopes: [runs, arms, outputs], the change in an outcome for a unit of its target, at the mean context.
        on_basis: [runs, arms, outputs, width], the coefficients of the reward and of each cost's logarithm.
    """

    noise: Tensor

    def __init__(self, model: Posterior, noise: Tensor, basis: Basis, links: Links) -> None:
        self.model, self.basis, self.plays, self.coupling = model, basis, model.plays, links.coupling
        self.columns, self.reduced_features = basis.columns(), min(basis.matrix.shape[1:])
        self.knees, self.unit, self.tops = links.knees, links.unit, links.origin + links.unit * links.top
        self.tops[:, 1:] += links.unit[:, 1:]  # an exponential must not be extrapolated far
        self.on_basis = model.mean.transpose(1, 2).contiguous() * links.unit[:, None, :, None]
        self.on_basis[..., 0] += links.origin.unsqueeze(1) + pad(links.lift, (1, 0))
        growth = pad(
            self.knees * self.on_basis[:, :, 1:, 0].minimum(self.tops[:, None, 1:]).relu().exp(), (1, 0), value=1.0
        )
        self.slopes = growth * links.unit.unsqueeze(1)
        self.noise = noise * self.slopes.mean(1)

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        if arms is not None:
            return super().expected(contexts, arms)
        terms = like(contexts, self.on_basis, self.knees, self.tops[:, 1:])
        return outcomes(self.columns(contexts), *terms).permute(0, 3, 1, 2)

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        deviations = self.model.predict(self.columns(contexts).permute(0, 3, 1, 2))[1]
        return self.expected(contexts), deviations * self.slopes.to(contexts.dtype).unsqueeze(1)

    def forecast(self, weights: Tensor, stretch: Tensor | None = None) -> Forecast:
        return _Forecast(self, weights, stretch)


class _Forecast:
    """Its deviation is cut where it would pass any reward seen, or a cost of nothing."""

    def __init__(self, belief: Linked, weights: Tensor, stretch: Tensor | None) -> None:
        # Where a play costs more when it earns more, as under pay per click, errors in the two cancel.
        reach, (along, back) = belief.slopes * weights.unsqueeze(1), belief.coupling.unsqueeze(2)
        net = (reach[..., :1] + (reach[..., 1:] * along).sum(-1, keepdim=True)) * weights[:, None, :1].sign()
        unexplained = (1 - along * back * (weights[:, None, :1] != 0)).relu().sqrt()
        reach = torch.cat([net.relu(), reach[..., 1:] * unexplained], -1)
        reach = reach if stretch is None else reach * stretch
        self.belief, self.reach = belief, reach
        self.terms = torch.stack([weights, belief.tops, _SOFTNESS * belief.unit], -1)
        self.cast: dict[torch.dtype, list[Tensor]] = {}

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        expected, deviation = worth(contexts, *self.cast.get(contexts.dtype) or self._cast(contexts))
        return expected.mT, deviation

    def _cast(self, contexts: Tensor) -> list[Tensor]:
        belief, dtype = self.belief, contexts.dtype
        table = tabulate(belief.on_basis, belief.model.inverse_gram, self.reach, dtype)
        cast = self.cast[dtype] = like(contexts, *belief.columns, table, belief.knees.mT.contiguous(), self.terms)
        return cast


def tabulate(coefficients: Tensor, covariance: Tensor, reach: Tensor, dtype: torch.dtype) -> Tensor:
    """From the fields of `Linked`. `reach` [runs, arms, outputs] multiplies each outcome's deviation.

    A table holds all that differs between arms, in tiles of arms side by side: [runs, tiles, rows, TILE]. Its rows are
    the coefficients of each outcome, then the lower triangles of two covariances, entry by entry in turn: that of the
    weighted reward and that of the bill.
    """
    runs, arms, outputs, width = coefficients.shape
    table = coefficients.new_empty(runs, -(-arms // TILE), (outputs + width + 1) * width, TILE, dtype=dtype)
    _fill(table, coefficients, covariance, reach)
    return table


@fill_loop
def _fill(table: Tensor, coefficients: Tensor, covariance: Tensor, reach: Tensor) -> None:
    i, j = torch.tril_indices(*covariance.shape[-2:], device=table.device)
    entries = covariance[..., i, j] * reach.mT.square().unsqueeze(-1)
    rows = torch.cat([coefficients.flatten(2), torch.stack([entries[:, 0], entries[:, 1:].sum(1)], -1).flatten(2)], -1)
    table.copy_(pad(rows, (0, 0, 0, -coefficients.shape[1] % TILE)).unflatten(1, (-1, TILE)).mT)


@worth_loop
def worth(
    contexts: Tensor, clip_bounds: Tensor, matrix: Tensor, table: Tensor, knees: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor]:
    """The outcomes [runs, rounds, outputs, arms], and the deviation of their weighted sum [runs, rounds, arms].

    Args:
        clip_bounds, matrix: the `Columns`.
        knees: [runs, resources, arms].
        terms: [runs, outputs, 3], each outcome's weight, the top of its range, and the softness of the cut there.
    """
    columns, outputs, width = Columns(clip_bounds, matrix)(contexts), terms.shape[1], matrix.shape[2]
    rows, places = table.mT.flatten(1, 2)[:, : knees.shape[2]], torch.arange(width, device=table.device)
    expected = outcomes(columns, rows[..., : outputs * width].unflatten(2, (outputs, width)), knees.mT, terms[:, 1:, 1])

    i, j = places.maximum(places.unsqueeze(1)), places.minimum(places.unsqueeze(1))
    metrics = rows[..., outputs * width :].unflatten(2, (-1, 2)).mT[..., i * (i + 1) // 2 + j]
    products = times_columns(metrics.flatten(2, 3), columns).unflatten(2, (2, -1))
    gain, saving = (products * columns.unsqueeze(2)).sum(3).relu().sqrt().unbind(2)

    mean, (weight, top, soft) = expected[:, :, 0], terms[:, 0, :, None, None].unbind(1)
    bill = (expected[:, :, 1:] * terms[:, None, 1:, :1]).sum(2)
    if outputs > 1:
        gain = bonus(mean, gain, bill, saving, weight.abs(), top, soft)
    return expected.permute(0, 3, 2, 1), gain.mT


def outcomes(columns: Tensor, coefficients: Tensor, knees: Tensor, most: Tensor) -> Tensor:
    """[runs, arms or 1, width, rounds] -> [runs, arms, outputs, rounds]. `most` is [runs, resources]."""
    values = times_columns(coefficients, columns)
    costs = inverse_link(values[:, :, 1:], most[:, None, :, None]) * knees.unsqueeze(-1)
    return torch.cat([values[:, :, :1], costs], 2)
