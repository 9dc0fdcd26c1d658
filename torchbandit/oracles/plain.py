"""Oracles with no optimism."""

from torch import Tensor

from torchbandit.core.belief import Belief
from torchbandit.oracles.base import Oracle, Scorer


class Indifferent(Oracle):
    """Every arm ties, so play is uniformly random."""

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        return lambda contexts, round: contexts.new_zeros(*contexts.shape[:2], self.problem.arms)


class Greedy(Oracle):
    """The posterior mean, with no bonus."""

    charges_costs = True

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        value = posterior.value(weights)
        return lambda contexts, round: value(contexts)[0]
