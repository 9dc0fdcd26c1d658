"""Line 8 of Algorithm 1."""

import math

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.oracles.base import Oracle, Scorer
from torchbandit.problem import Problem


class Ellipsoid(Oracle):
    """The paper's confidence ellipsoids: the best reward and the least consumption inside them.

    Over an ellipsoid, x'b ranges over the estimate +/- radius ||x||, in the norm of M^-1. For a model that is
    not linear, the deviation of its prediction over that of its noise stands for that norm.

    Args:
        zeta: the chance that an ellipsoid may miss the truth.
        epsilon: the clustering error to allow for. A learner cannot observe it.
        scale: multiplies the radius; 1 is the paper's.
    """

    charges_costs = True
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
        noise = 3 * (features * torch.log(self.unions * plays * (features / self.zeta))).sqrt()
        return (noise + self.epsilon * features * plays.sqrt() + math.sqrt(features)) * (self.scale * self.units)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        radii = self.radius(posterior.plays)
        # The paper's noise is of the order of one unit, which stands in where the estimator knows no better.
        best = posterior.best_case(weights, radii / self.units.clamp(min=1e-300) if posterior.noise is None else radii)
        return lambda contexts, round: best(contexts)


def _units(problem: Problem) -> Tensor:
    """The paper's outcomes lie in [0, 1]; a resource is measured against its bound."""
    return torch.nn.functional.pad(problem.max_consumption.amax(0), (1, 0), value=1.0)
