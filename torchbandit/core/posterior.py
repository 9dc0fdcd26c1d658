"""What an estimator believes, and the arithmetic that turns it into scores."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.numerics.chunks import in_cache

_FEW = 8  # models x rounds, up to which trying every model on every arm beats picking each arm's own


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

    def value(self, weights: Tensor, stretch: Tensor | None = None) -> "Projection":
        """The mean and standard deviation of the expected outcomes' sum under `weights` [runs, outputs].

        `stretch` [runs, models] multiplies the deviation.
        """
        variances = (weights * self.noise).square().sum_to_size(self.inverse_gram.shape[:2])
        metric = _combine(variances, self.inverse_gram)
        return Projection(self, weights, metric if stretch is None else metric.mul_(stretch.square()[..., None, None]))


class Projection:
    """A function from contexts to the weighted mean of the outcomes, and to their norm under a `metric`.

    Weighting the coefficients first makes the work per round independent of the number of resources.

    Args:
        weights: [runs, outputs].
        metric: [runs, models, features, features].
    """

    def __init__(self, posterior: Posterior, weights: Tensor, metric: Tensor) -> None:
        self.posterior = posterior
        self.exact = self.stacked = torch.cat([metric, _combine(weights, posterior.mean).unsqueeze(2)], 2)

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """[runs, rounds, arms or 1, features] -> the mean and the norm, each [runs, rounds, arms]."""
        if self.stacked.dtype != contexts.dtype:
            self.stacked = self.exact.to(contexts.dtype)
        posterior, stacked = self.posterior, self.stacked
        contexts, model_of_arm = posterior.regressors(contexts), posterior.model_of_arm
        _, rounds, columns, _ = contexts.shape
        if columns == 1:
            mean, square = (posterior.per_arm(part).mT for part in _crossed(stacked, contexts[:, :, 0]))
        elif model_of_arm is not None and stacked.shape[1] * rounds <= _FEW:
            mean, square = _picked(stacked, contexts, model_of_arm)
        else:
            mean, square = in_cache(_paired, posterior.per_arm(stacked), contexts)
        return mean, square.relu_().sqrt_()

    def upper(self, contexts: Tensor) -> Tensor:
        """The mean plus the norm."""
        mean, norm = self(contexts)
        return norm.add_(mean)


def _paired(stacked: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
    """Arm i's model on arm i's contexts [runs, rounds, arms, features] -> [runs, rounds, arms] twice."""
    runs, rounds, arms, features = contexts.shape
    columns = contexts.permute(0, 2, 3, 1)  # rounds last: the axis that vectorises
    products = torch.bmm(stacked.flatten(0, 1), columns.flatten(0, 1)).view(runs, arms, -1, rounds)
    return products.select(2, features).mT, products.narrow(2, 0, features).mul_(columns).sum(2).mT


def _picked(stacked: Tensor, contexts: Tensor, model_of_arm: Tensor) -> tuple[Tensor, ...]:
    """As `_paired`, by trying every model and keeping each arm's own."""
    _, rounds, arms, _ = contexts.shape
    own = model_of_arm[:, None, None].expand(-1, 1, rounds, -1)
    crossed = _crossed(stacked, contexts.flatten(1, 2))
    return tuple(part.unflatten(2, (rounds, arms)).gather(1, own)[:, 0] for part in crossed)


def _crossed(stacked: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Every model on every context in `rows` [runs, n, features] -> [runs, models, n] twice."""
    columns = rows.mT.contiguous()
    products = torch.bmm(stacked.flatten(1, 2), columns).unflatten(1, stacked.shape[1:3])
    return products[:, :, -1], products[:, :, :-1].mul_(columns.unsqueeze(1)).sum(2)


def _combine(weights: Tensor, values: Tensor) -> Tensor:
    """[runs, outputs] and [runs, outputs, ...] -> their weighted sum, [runs, ...]."""
    return torch.bmm(weights.unsqueeze(1), values.flatten(2)).view(-1, *values.shape[2:])
