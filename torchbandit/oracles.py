"""Oracles turn a posterior into optimistic scores."""

import math

import torch
from torch import Tensor

from torchbandit import checks
from torchbandit.part import Part
from torchbandit.posterior import Posterior

__all__ = ["CalibratedBound", "Ellipsoid", "Greedy", "Indifferent", "Oracle", "Thompson"]


class Oracle(Part):
    """Scores every arm: optimistic reward less the price of optimistic consumption."""

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        """Score a block that begins at `round`.

        Args:
            contexts: [runs, rounds, arms or 1, features].
            weights: [runs, outputs], what a unit of each outcome is worth: 1, then minus each price.

        Returns:
            [runs, rounds, arms].
        """
        raise NotImplementedError


class Indifferent(Oracle):
    """Every arm ties, so play is uniformly random."""

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        return contexts.new_zeros(*contexts.shape[:2], self.problem.arms)


class Greedy(Oracle):
    """The posterior mean, with no bonus."""

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        return posterior.value(contexts, weights)[0]


class CalibratedBound(Oracle):
    """The mean plus `deviations` posterior standard deviations of the priced outcome."""

    def __init__(self, deviations: float = 1.0) -> None:
        super().__init__()
        self.deviations = checks.number("deviations", deviations)

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        mean, deviation = posterior.value(contexts, weights)
        return torch.add(mean, deviation, alpha=self.deviations)


class Thompson(Oracle):
    """A draw from each arm's posterior, narrowed by `scale`; independent across arms and rounds."""

    def __init__(self, scale: float = 0.5) -> None:
        super().__init__()
        self.scale = checks.number("scale", scale)

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        mean, deviation = posterior.value(contexts, weights)
        draws = self.stream.normal(*mean.shape[1:], start=round, dtype=mean.dtype)
        return torch.addcmul(mean, deviation, draws, value=self.scale)


class Ellipsoid(Oracle):
    """The paper's confidence ellipsoids: the best reward and the least consumption inside them.

    Over an ellipsoid, x'b ranges over the estimate +/- radius ||x||, in the norm of M^-1.

    Args:
        zeta: the chance that an ellipsoid may miss the truth.
        epsilon: the clustering error to allow for. A learner cannot observe it.
        scale: multiplies the radius; 1 is the paper's.
    """

    units: Tensor
    unions: Tensor

    def __init__(self, zeta: float = 0.05, epsilon: float = 0.0, scale: float = 1.0) -> None:
        super().__init__()
        self.zeta = checks.number("zeta", zeta, most=1, strict=True)
        self.epsilon = checks.number("epsilon", epsilon, most=1)
        self.scale = checks.number("scale", scale)

    def setup(self) -> None:
        # The paper's outcomes lie in [0, 1]; a resource is measured against its bound.
        bounds = self.problem.max_consumption.amax(0)
        self.register_buffer("units", torch.cat([bounds.new_ones(1), bounds]))
        self.register_buffer("unions", bounds.new_tensor([1] + [len(bounds)] * len(bounds)))

    def radius(self, plays: Tensor) -> Tensor:
        """t_c [runs, models] -> the radius of each outcome's ellipsoid, [runs, models, outputs]."""
        features, plays = self.problem.features, plays.clamp(min=1).unsqueeze(-1)
        noise = 3 * (features * torch.log(self.unions * plays * (features / self.zeta))).sqrt()
        return (noise + self.epsilon * features * plays.sqrt() + math.sqrt(features)) * (self.scale * self.units)

    def forward(self, posterior: Posterior, contexts: Tensor, weights: Tensor, round: int) -> Tensor:
        reach = self.radius(posterior.plays) * weights.abs().unsqueeze(1)
        # Outcomes that share one M share one norm.
        reach = reach.sum_to_size(*reach.shape[:2], posterior.inverse_gram.shape[1])
        metrics = posterior.inverse_gram * reach.mT.square()[..., None, None]
        means, bonuses = zip(
            *(posterior.project(contexts, weights, metric) for metric in metrics.unbind(1)), strict=True
        )
        return sum(bonuses, means[0])
