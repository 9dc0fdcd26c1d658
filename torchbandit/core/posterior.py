"""The belief of a linear model."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.core.belief import Belief, Forecast
from torchbandit.kernels.lanes import LANES
from torchbandit.kernels.linear import metric_loop, projected_loop, tiles_loop
from torchbandit.numerics.grouped import in_cache, rows_at
from torchbandit.numerics.linalg import times_columns


@dataclass(frozen=True)
class Posterior(Belief):
    """A Gaussian over the coefficients of each model and outcome. A model serves one arm or a cluster.

    Attributes:
        mean: [runs, outputs, models, features].
        inverse_gram: M^-1, [runs, outputs or 1, models, features, features]. The covariance of an
            outcome's coefficients is this times the square of its `noise`.
        noise: [runs, outputs], the standard deviation of one observation.
        plays: [runs, models], how many observations stand behind each model.
        model_of_arm: [runs, arms], or None if arm i has model i.
    """

    mean: Tensor
    inverse_gram: Tensor
    noise: Tensor
    plays: Tensor
    model_of_arm: Tensor | None = None

    @property
    def coefficients(self) -> Tensor:
        """Each arm's mean, [runs, arms, outputs, features]."""
        return self.per_arm(self.mean.transpose(1, 2))

    def regressors(self, contexts: Tensor) -> Tensor:
        """What the coefficients multiply: the contexts [runs, ..., features], unless a subclass maps them."""
        return contexts

    def per_arm(self, values: Tensor) -> Tensor:
        """[runs, models, ...] -> [runs, arms, ...]."""
        return values if self.model_of_arm is None else rows_at(values, self.model_of_arm)

    def per_model(self, values: Tensor) -> Tensor:
        if self.model_of_arm is None:
            return values
        return torch.zeros_like(self.plays).scatter_add_(1, self.model_of_arm, values)

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(self.plays).unsqueeze(-1)
        norms = [Projection(self, gram, ones, -math.inf)(contexts) for gram in self.inverse_gram.split(1, 1)]
        deviations = torch.stack([norm for _, norm in norms], -1) * self.noise[:, None, None]
        return norms[0][0], deviations.to(contexts.dtype)

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        coefficients = self.coefficients if arms is None else self.coefficients.take_along_dim(arms[..., None, None], 1)
        columns = self.regressors(contexts).permute(0, 2, 3, 1)
        return (coefficients.to(columns.dtype) @ columns).permute(0, 3, 1, 2)

    def forecast(self, weights: Tensor, stretch: Tensor | None = None) -> Forecast:
        reach = (weights * self.noise).unsqueeze(1) * (1 if stretch is None else stretch)
        return Projection(self, self.inverse_gram, self._by_gram(reach.square()), least_cost=0.0)

    def best_case(self, weights: Tensor, radii: Tensor) -> Forecast:
        factors = self._by_gram(radii * weights.abs().unsqueeze(1)).square()
        terms = zip(self.inverse_gram.split(1, 1), factors.split(1, -1), strict=True)
        first, *others = (Projection(self, gram, factor, -math.inf) for gram, factor in terms)

        def best(contexts: Tensor) -> tuple[Tensor, Tensor]:
            outcomes, reach = first(contexts)
            return outcomes, sum((other(contexts)[1] for other in others), reach)

        return best

    def _by_gram(self, values: Tensor) -> Tensor:
        """[runs, models, outputs], summed over the outcomes that share an M."""
        return values.sum_to_size(*values.shape[:2], self.inverse_gram.shape[1])


class Projection:
    """A `Forecast` whose width is the norm of the contexts under a weighted sum of matrices.

    Args:
        grams: [runs, n, models, features, features]. With the mean, they are copied at the first call.
        factors: their weights, [runs, models or 1, n].
    """

    def __init__(self, posterior: Posterior, grams: Tensor, factors: Tensor, least_cost: float) -> None:
        (runs, _, models, _, _), own = grams.shape, posterior.model_of_arm
        self.regressors, self.least_cost = posterior.regressors, least_cost
        self.model_of_arm = torch.arange(models, device=grams.device).repeat(runs, 1) if own is None else own
        self.terms = grams, factors, posterior.mean
        self.cast: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        if contexts.dtype not in self.cast:
            grams, factors, mean = self.terms
            metric = _metric(contexts.new_zeros(len(grams)), grams.flatten(3), factors).unflatten(2, grams.shape[3:])
            self.cast[contexts.dtype] = metric, contexts.new_empty(mean.shape).copy_(mean)
        project = _in_tiles if contexts.shape[1] >= LANES else _one_by_one
        metric, mean = self.cast[contexts.dtype]
        outcomes, norms = project(self.regressors(contexts), metric, mean, self.model_of_arm, self.least_cost)
        return outcomes.mT, norms


@metric_loop
def _metric(example: Tensor, grams: Tensor, factors: Tensor) -> Tensor:
    """The weighted sum of `grams` [runs, n, models, cells] over n, in the dtype of `example` [runs]."""
    return (grams * factors.mT.unsqueeze(-1)).sum(1).to(example.dtype)


def _projected(
    contexts: Tensor, metric: Tensor, mean: Tensor, model_of_arm: Tensor, least_cost: float
) -> tuple[Tensor, Tensor]:
    """The outcomes [runs, rounds, outputs, arms] and the norms [runs, rounds, arms]."""
    stacked = torch.cat([metric, mean.transpose(1, 2)], 2)
    if contexts.shape[2] == 1:
        outcomes, square = (rows_at(part, model_of_arm) for part in _products(stacked, contexts))
    else:
        outcomes, square = in_cache(_products, rows_at(stacked, model_of_arm), contexts)
    outcomes = torch.cat([outcomes[:, :, :1], outcomes[:, :, 1:].clamp(min=least_cost)], 2)
    return outcomes.permute(0, 3, 2, 1), square.relu().sqrt().mT


_one_by_one, _in_tiles = projected_loop(_projected), tiles_loop(_projected)


def _products(stacked: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
    """Each model's outcomes [runs, models, outputs, rounds] and squared norm [runs, models, rounds]."""
    columns = contexts.permute(0, 2, 3, 1)  # rounds last: the axis that vectorises
    products, features = times_columns(stacked, columns), contexts.shape[-1]
    return products[:, :, features:], (products[:, :, :features] * columns).sum(2)
