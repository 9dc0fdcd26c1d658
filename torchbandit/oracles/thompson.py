"""Thompson sampling."""

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.oracles.base import Oracle, Scorer


class Thompson(Oracle):
    """A draw from each arm's posterior, narrowed by `scale`; independent across arms and rounds."""

    charges_costs = True

    def __init__(self, scale: float = 0.5) -> None:
        super().__init__()
        self.scale = checks.number("scale", scale)

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        value = posterior.value(weights)

        def score(contexts: Tensor, round: int) -> Tensor:
            mean, deviation = value(contexts)
            draws = self.stream.normal(*mean.shape[1:], start=round, dtype=mean.dtype)
            return torch.addcmul(mean, deviation, draws, value=self.scale)

        return score
