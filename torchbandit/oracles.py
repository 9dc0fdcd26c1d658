"""Oracles hold the optimism: they say what to expect of each arm, and what a try is worth beyond that."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.numerics.sequences import Count, as_float

__all__ = ["CalibratedBound", "Ellipsoid", "Greedy", "Indifferent", "Oracle", "Thompson"]

Scorer = Callable[[Tensor, Count], tuple[Tensor, Tensor]]

_ON_REWARD, _ON_COSTS = 1.3, 0.7  # factors on their deviations: a reward is worth more exploring than a saving


class Oracle(Part):
    """Gives each arm's expected outcomes and a bonus. The learner scores reward + bonus - prices . costs.

    Attributes:
        pending_plays: how many plays of each arm wait for their reward, [runs, arms], or None if none does.
    """

    pending_plays: Tensor | None = None

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        """The function `score(contexts, round)` that the learner uses until it next learns something.

        That function takes contexts [runs, rounds, arms or 1, features] and the number of their first round. It gives
        the outcomes [runs, rounds, arms, outputs], and a bonus in units of reward that broadcasts to [runs, rounds,
        arms]. It may be called several times for a block, and on earlier contexts too.

        Args:
            posterior: what the estimator believes now.
            weights: [runs, outputs], what a unit of each outcome has lately been worth: 1 for the reward, then minus
                each price. They size the bonus. The oracle charges nothing.
            rounds_left: how many rounds remain until the horizon, and at least 1.
        """
        raise NotImplementedError

    def counting_pending(self, posterior: Belief) -> tuple[Tensor, Tensor]:
        """Each model's plays once the pending ones are in, and the share of its deviation that is left then.

        Both are [runs, models]. Without this, a burst of decisions would all go to one arm.
        """
        if self.pending_plays is None:
            return posterior.plays, torch.ones_like(posterior.plays)
        plays = posterior.plays + posterior.per_model(self.pending_plays)
        return plays, ((posterior.plays + 1) / (plays + 1)).sqrt()


class CalibratedBound(Oracle):
    """A bonus of some posterior standard deviations of the priced outcome.

    What is learned about an arm is worth more the more rounds are left to use it in. With h rounds left per
    coefficient, an arm with n plays gets sqrt(0.8 ln(1 + 3 h^1.5 / (n + 1)^2) + 0.08 ln(1 + h)) deviations, times 1.3
    on the reward and 0.7 on a cost: enough to try a new arm when the horizon affords it, and little for a known one.
    The form is MOSS's; the constants are tuned.

    Args:
        deviations: a fixed number of them instead.
    """

    capturable, stochastic = True, False

    def __init__(self, deviations: float | None = None) -> None:
        super().__init__()
        self.deviations = None if deviations is None else checks.number("deviations", deviations)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        plays, left = self.counting_pending(posterior)
        if self.deviations is None:
            coefficients = self.problem.arms * (posterior.reduced_features or self.problem.features)
            future = as_float(rounds_left, plays.device) / coefficients
            deviations = (0.8 * (3 * future**1.5 / (plays + 1).square()).log1p() + 0.08 * future.log1p()).sqrt()
            factors = pad(plays.new_full((self.problem.resources,), _ON_COSTS), (1, 0), value=_ON_REWARD)
            stretch = (deviations * left).unsqueeze(-1) * factors
        else:
            stretch = self.deviations * left.unsqueeze(-1)
        forecast = posterior.forecast(weights, stretch)
        return lambda contexts, round: forecast(contexts)


class Ellipsoid(Oracle):
    """Line 8 of Algorithm 1: the best reward and the least consumption inside the paper's confidence ellipsoids.

    Over an ellipsoid, x'b ranges over the estimate +/- radius ||x||, in the norm of M^-1. For a model that is
    not linear, the deviation of its prediction over that of its noise stands for that norm.

    Args:
        zeta: the chance that an ellipsoid may miss the truth.
        epsilon: the clustering error to allow for. A learner cannot observe it.
        scale: multiplies the radius; 1 is the paper's.
    """

    capturable, stochastic = True, False
    units: Tensor
    unions: Tensor

    def __init__(self, zeta: float = 0.05, epsilon: float = 0.0, scale: float = 1.0) -> None:
        super().__init__()
        self.zeta = checks.number("zeta", zeta, most=1, strict=True)
        self.epsilon = checks.number("epsilon", epsilon, most=1)
        self.scale = checks.number("scale", scale)

    def setup(self) -> None:
        resources = self.problem.resources
        self.register_buffer("units", _units(self.problem))
        self.register_buffer("unions", self.units.new_tensor([1] + [resources] * resources))

    def revise(self, problem: Problem) -> None:
        super().revise(problem)
        self.units = _units(problem).to(self.units.device)

    def radius(self, plays: Tensor) -> Tensor:
        """t_c [runs, models] -> the radius of each outcome's ellipsoid, [runs, models, outputs]."""
        features, plays = self.problem.features, plays.clamp(min=1).unsqueeze(-1)
        noise = (plays.log() + (self.unions * (features / self.zeta)).log()).sqrt_()
        rest = self.epsilon * features * plays.sqrt() + math.sqrt(features)
        return rest.add(noise, alpha=3 * math.sqrt(features)).mul_(self.scale * self.units)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        radii = self.radius(posterior.plays)
        # The paper's noise is of the order of one unit, which stands in where the estimator knows no better.
        best = posterior.best_case(weights, radii / self.units.clamp(min=1e-300) if posterior.noise is None else radii)
        return lambda contexts, round: best(contexts)


def _units(problem: Problem) -> Tensor:
    """The paper's outcomes lie in [0, 1]; a resource is measured against its bound."""
    return pad(problem.max_consumption.amax(0), (1, 0), value=1.0)


class Thompson(Oracle):
    """A draw from each arm's posterior, narrowed by `scale`; independent across arms and rounds."""

    capturable, stochastic = True, True

    def __init__(self, scale: float = 0.5) -> None:
        super().__init__()
        self.scale = checks.number("scale", scale)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        forecast = posterior.forecast(weights, self.scale * self.counting_pending(posterior)[1].unsqueeze(-1))

        def score(contexts: Tensor, round: Count) -> tuple[Tensor, Tensor]:
            outcomes, deviation = forecast(contexts)
            return outcomes, deviation * self.stream.normal(*deviation.shape[1:], start=round, dtype=deviation.dtype)

        return score


class Greedy(Oracle):
    """The posterior mean, with no bonus."""

    capturable, stochastic = True, False

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        forecast = posterior.forecast(weights, torch.zeros_like(weights).unsqueeze(1))
        return lambda contexts, round: forecast(contexts)


class Indifferent(Oracle):
    """It expects nothing of any arm, so all tie and play is uniformly random."""

    capturable, stochastic = True, False

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: Count) -> Scorer:
        def score(contexts: Tensor, round: Count) -> tuple[Tensor, Tensor]:
            zeros = contexts.new_zeros(*contexts.shape[:2], self.problem.outputs, self.problem.arms)
            return zeros.mT, torch.zeros_like(zeros[:, :, 0])

        return score
