"""What an estimator believes, and the arithmetic that turns it into scores."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Posterior:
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
        """What the coefficients multiply, [..., features]: the contexts, unless a subclass maps them."""
        return contexts

    def per_arm(self, values: Tensor) -> Tensor:
        """[runs, models, ...] -> [runs, arms, ...]."""
        if self.model_of_arm is None:
            return values
        runs, models = values.shape[:2]
        offsets = torch.arange(0, runs * models, models, device=values.device).unsqueeze(1)
        rows = (self.model_of_arm + offsets).flatten()
        return values.flatten(0, 1).index_select(0, rows).unflatten(0, (runs, -1))

    def value(self, contexts: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of a weighted sum of the expected outcomes.

        `contexts` [runs, rounds, arms or 1, features], `weights` [runs, outputs] -> [runs, rounds, arms] twice.
        """
        variances = (weights * self.noise).square().sum_to_size(self.inverse_gram.shape[:2])
        return self.project(contexts, weights, _combine(variances, self.inverse_gram))

    def project(self, contexts: Tensor, weights: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """The mean as in `value`, and each context's norm under `metric` [runs, models, features, features].

        Weighting the coefficients first makes the work per round independent of the number of resources.
        """
        vector = _combine(weights, self.mean).unsqueeze(2)
        stacked = self.per_arm(torch.cat([metric, vector], 2).to(contexts.dtype))
        columns = self.regressors(contexts).permute(0, 2, 3, 1).contiguous()  # rounds last: the axis that vectorises
        products = stacked @ columns
        norm = products[:, :, :-1].mul_(columns).sum(2).clamp_(min=0).sqrt_()
        return products[:, :, -1].mT, norm.mT


def _combine(weights: Tensor, values: Tensor) -> Tensor:
    """[runs, outputs] and [runs, outputs, ...] -> their weighted sum, [runs, ...]."""
    return torch.bmm(weights.unsqueeze(1), values.flatten(2)).view(-1, *values.shape[2:])
