"""An upper bound as wide as the rounds left can pay for."""

import math

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.oracles.base import Oracle, Scorer


class CalibratedBound(Oracle):
    """The mean plus some posterior standard deviations of the priced outcome.

    What is learned about an arm is worth more the more rounds are left to use it in. With h rounds left per
    coefficient, an arm with n plays gets sqrt(0.8 ln(1 + 3 h^1.5 / (n + 1)^2) + 0.08 ln(1 + h)) deviations: enough
    to try a new arm when the horizon affords it, and little for a known one. The form is MOSS's; the
    constants are tuned.

    Args:
        deviations: a fixed number of them instead.
    """

    charges_costs = True

    def __init__(self, deviations: float | None = None) -> None:
        super().__init__()
        self.deviations = None if deviations is None else checks.number("deviations", deviations)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        if self.deviations is None:
            future = rounds_left / (self.problem.arms * (posterior.reduced_features or self.problem.features))
            worth = 3 * future**1.5 / (posterior.plays + 1).square()
            deviations = (0.8 * worth.log1p() + 0.08 * math.log1p(future)).sqrt()
        else:
            deviations = torch.full_like(posterior.plays, self.deviations)
        value = posterior.value(weights, stretch=deviations)
        return lambda contexts, round: value.upper(contexts)
