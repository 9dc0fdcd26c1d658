"""Oracles turn a posterior and prices into a rule that scores arms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.core.posterior import Posterior, Projection

__all__ = ["CalibratedBound", "Ellipsoid", "Greedy", "Indifferent", "Oracle", "Thompson"]

# Contexts [runs, rounds, arms or 1, features] and the block's first round -> scores [runs, rounds, arms].
Scorer = Callable[[Tensor, int], Tensor]


class Oracle(Part):
    """Scores every arm: optimistic reward less the price of optimistic consumption."""

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        """The function `score(contexts, round)` that the learner uses until it next learns something.

        `weights` [runs, outputs] is what a unit of each outcome is worth: 1, then minus each price.
        """
        raise NotImplementedError


class Indifferent(Oracle):
    """Every arm ties, so play is uniformly random."""

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        return lambda contexts, round: contexts.new_zeros(*contexts.shape[:2], self.problem.arms)


class Greedy(Oracle):
    """The posterior mean, with no bonus."""

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        value = posterior.value(weights)
        return lambda contexts, round: value(contexts)[0]


class CalibratedBound(Oracle):
    """The mean plus some posterior standard deviations of the priced outcome.

    What is learned about an arm is worth more the more rounds are left to use it in. With h rounds left per
    coefficient, an arm with n plays gets sqrt(0.8 ln(1 + 3 h^1.5 / (n + 1)^2) + 0.08 ln(1 + h)) deviations: enough
    to try a new arm when the horizon affords it, and little for a known one. The form is MOSS's; the
    constants are tuned.

    Args:
        deviations: a fixed number of them instead.
    """

    def __init__(self, deviations: float | None = None) -> None:
        super().__init__()
        self.deviations = None if deviations is None else checks.number("deviations", deviations)

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        if self.deviations is None:
            future = rounds_left / (self.problem.arms * self.problem.features)
            worth = 3 * future**1.5 / (posterior.plays + 1).square()
            deviations = (0.8 * worth.log1p() + 0.08 * math.log1p(future)).sqrt()
        else:
            deviations = torch.full_like(posterior.plays, self.deviations)
        value = posterior.value(weights, stretch=deviations)
        return lambda contexts, round: value.upper(contexts)


class Thompson(Oracle):
    """A draw from each arm's posterior, narrowed by `scale`; independent across arms and rounds."""

    def __init__(self, scale: float = 0.5) -> None:
        super().__init__()
        self.scale = checks.number("scale", scale)

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        value = posterior.value(weights)

        def score(contexts: Tensor, round: int) -> Tensor:
            mean, deviation = value(contexts)
            draws = self.stream.normal(*mean.shape[1:], start=round, dtype=mean.dtype)
            return torch.addcmul(mean, deviation, draws, value=self.scale)

        return score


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

    def forward(self, posterior: Posterior, weights: Tensor, rounds_left: int) -> Scorer:
        reach = self.radius(posterior.plays) * weights.abs().unsqueeze(1)
        # Outcomes that share one M share one norm.
        reach = reach.sum_to_size(*reach.shape[:2], posterior.inverse_gram.shape[1])
        metrics = posterior.inverse_gram * reach.mT.square()[..., None, None]
        first, *others = (Projection(posterior, weights, metric) for metric in metrics.unbind(1))
        return lambda contexts, round: sum((other(contexts)[1] for other in others), first.upper(contexts))
