"""The belief of a linear model."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.core.belief import Belief, Value
from torchbandit.core.projection import combine, project, stack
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
        metric = combine(variances, self.inverse_gram)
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
        self.metric, self.weights, self.mean = metric, weights.clone(), posterior.mean.clone()  # as they are now
        self.stacked: dict[torch.dtype, Tensor] = {}

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """[runs, rounds, arms or 1, features] -> the mean and the norm, each [runs, rounds, arms]."""
        if contexts.dtype not in self.stacked:
            self.stacked[contexts.dtype] = stack(self.metric, self.weights, self.mean, contexts.dtype)
        return project(self.posterior.regressors(contexts), self.stacked[contexts.dtype], self.model_of_arm)
