"""The belief of a linear model, and the arithmetic that turns it into scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.core.belief import Belief, Value
from torchbandit.kernels import Array, kernel
from torchbandit.kernels.rows import dot, index, quadratic
from torchbandit.numerics.chunks import in_cache
from torchbandit.numerics.grouped import rows_at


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

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        runs, outputs = self.noise.shape
        alone = torch.eye(outputs, dtype=self.noise.dtype, device=self.noise.device).expand(runs, -1, -1)
        means, deviations = zip(*(self.value(weights)(contexts) for weights in alone.unbind(1)), strict=True)
        return torch.stack(means, -1), torch.stack(deviations, -1)

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        coefficients = self.coefficients if arms is None else self.coefficients.take_along_dim(arms[..., None, None], 1)
        columns = self.regressors(contexts).permute(0, 2, 3, 1)
        return (coefficients.to(columns.dtype) @ columns).permute(0, 3, 1, 2)

    def value(self, weights: Tensor, stretch: Tensor | None = None) -> "Projection":
        variances = (weights * self.noise).square().sum_to_size(self.inverse_gram.shape[:2])
        metric = _combine(variances, self.inverse_gram)
        return Projection(self, weights, metric if stretch is None else metric.mul_(stretch.square()[..., None, None]))

    def best_case(self, weights: Tensor, radii: Tensor) -> Callable[[Tensor], Tensor]:
        reach = radii * weights.abs().unsqueeze(1)
        reach = reach.sum_to_size(*reach.shape[:2], self.inverse_gram.shape[1])  # outcomes with one M have one norm
        metrics = self.inverse_gram * reach.mT.square()[..., None, None]
        first, *others = (Projection(self, weights, metric) for metric in metrics.unbind(1))
        return lambda contexts: sum((other(contexts)[1] for other in others), first.upper(contexts))


class Projection(Value):
    """A function from contexts to the weighted mean of the outcomes, and to their norm under a `metric`.

    Weighting the coefficients first makes the work per round independent of the number of resources.

    Args:
        weights: [runs, outputs].
        metric: [runs, models, features, features].
    """

    def __init__(self, posterior: Posterior, weights: Tensor, metric: Tensor) -> None:
        self.posterior, (runs, models) = posterior, metric.shape[:2]
        own = posterior.model_of_arm
        self.model_of_arm = torch.arange(models, device=metric.device).repeat(runs, 1) if own is None else own
        self.exact = self.stacked = torch.cat([metric, _combine(weights, posterior.mean).unsqueeze(2)], 2)

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """[runs, rounds, arms or 1, features] -> the mean and the norm, each [runs, rounds, arms]."""
        if self.stacked.dtype != contexts.dtype:
            self.stacked = self.exact.to(contexts.dtype)
        return _projected(self.posterior.regressors(contexts), self.stacked, self.model_of_arm)


@kernel(
    {"features": 32},
    contexts="view real[runs, rounds, arms|1, features]",
    stacked="real[runs, models, features+1, features]",
    model_of_arm="int64[runs, arms]",
    means="new real[runs, rounds, arms]",
    norms="new real[runs, rounds, arms]",
)
def _projected_loop(
    first: int, last: int, contexts: Array, stacked: Array, model_of_arm: Array, means: Array, norms: Array
) -> None:
    _, rounds, _, features = contexts.shape
    for run in range(first, last):
        for round in range(rounds):
            for arm in range(model_of_arm.shape[1]):
                model = stacked[run, index(model_of_arm[run, arm], stacked.shape[1])]
                context = contexts[run, round, arm]
                means[run, round, arm] = dot(model[features], context)
                norms[run, round, arm] = math.sqrt(max(quadratic(model, context), 0))


@_projected_loop
def _projected(contexts: Tensor, stacked: Tensor, model_of_arm: Tensor) -> tuple[Tensor, Tensor]:
    if contexts.shape[2] == 1:
        mean, square = (rows_at(part, model_of_arm).mT for part in _crossed(stacked, contexts[:, :, 0]))
    else:
        mean, square = in_cache(_paired, rows_at(stacked, model_of_arm), contexts)
    return mean, square.relu_().sqrt_()


def _paired(stacked: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
    """Arm i's model on arm i's contexts: the mean and the squared norm, each [runs, rounds, arms]."""
    runs, rounds, arms, features = contexts.shape
    columns = contexts.permute(0, 2, 3, 1)  # rounds last: the axis that vectorises
    products = torch.bmm(stacked.flatten(0, 1), columns.flatten(0, 1)).view(runs, arms, -1, rounds)
    return products.select(2, features).mT, products.narrow(2, 0, features).mul_(columns).sum(2).mT


def _crossed(stacked: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Every model on every context in `rows` [runs, n, features]: the same two, each [runs, models, n]."""
    columns = rows.mT.contiguous()
    products = torch.bmm(stacked.flatten(1, 2), columns).unflatten(1, stacked.shape[1:3])
    return products[:, :, -1], products[:, :, :-1].mul_(columns.unsqueeze(1)).sum(2)


def _combine(weights: Tensor, values: Tensor) -> Tensor:
    """[runs, outputs] and [runs, outputs, ...] -> their weighted sum, [runs, ...]."""
    return torch.bmm(weights.unsqueeze(1), values.flatten(2)).view(-1, *values.shape[2:])
