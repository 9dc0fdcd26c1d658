"""Inverse-gap weighting, the rule of SquareCB and of its version with knapsacks."""

import torch
from torch import Tensor

from torchbandit.choosers.base import Chooser, leaders
from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.numerics.linalg import ratio


class InverseGap(Chooser):
    """An arm that scores `gap` below the best has the chance 1 / (K + gamma x gap), and the best has the rest.

    K counts the arms that may be played, and the no-op when it is the best. With the oracle `Greedy`, whose scores
    are reward less priced consumption, this is SquareCBwK. It explores without needing the model's uncertainty.

    Args:
        gamma: a fixed gamma, per unit of reward.
        greed: otherwise, gamma in round t is this times sqrt(K t), over the standard deviation of the rewards.

    Example:
        >>> chances = tb.choosers.InverseGap(gamma=3)(torch.tensor([[[1.0, 3.0, -torch.inf]]]), 0.0, 0)
        >>> chances.flatten().tolist()
        [0.125, 0.875, 0.0]
    """

    spread: Tensor  # [runs, 1, 1], the rewards' deviation at the last refit

    def __init__(self, gamma: float | None = None, greed: float = 8.0) -> None:
        super().__init__()
        self.gamma = None if gamma is None else checks.number("gamma", gamma)
        self.greed = checks.number("greed", greed)
        self.observed = 0

    def setup(self) -> None:
        self.register_buffer("spread", torch.ones(self.stream.runs, 1, 1, dtype=torch.float64))

    def fit(self, statistics: Statistics) -> None:
        rewards = statistics.total().separated().moments[:: statistics.outputs]  # of z = (context, reward, 1)
        mean, square = (ratio(rewards[..., -2, column], rewards[..., -1, -1]) for column in (-1, -2))
        # One imagined reward of 0 keeps the spread above 0 while all rewards are equal.
        variance = (square - mean.square()).clamp(min=0) + square / (rewards[..., -1, -1] + 1).square()
        self.spread = torch.where(variance > 0, variance.sqrt(), 1.0).unsqueeze(-1)
        self.observed = statistics.rounds

    def forward(self, scores: Tensor, no_op_score: float, round: int) -> Tensor:
        best, allowed, scores = leaders(scores, no_op_score).double(), scores.isfinite(), scores.double()
        tied = best.sum(-1, keepdim=True)
        options = allowed.sum(-1, keepdim=True) + (tied == 0).double()
        gaps = scores.amax(-1, keepdim=True).clamp(min=no_op_score) - scores
        others = torch.where(allowed & (best == 0), 1 / (options + self._gamma(options, round) * gaps), 0.0)
        return others + best * (1 - others.sum(-1, keepdim=True)) / tied.clamp(min=1)

    def _gamma(self, options: Tensor, round: int) -> Tensor | float:
        if self.gamma is not None:
            return self.gamma
        rounds = torch.arange(round + 1, round + 1 + options.shape[1], device=options.device)
        return self.greed * (options * rounds.clamp(min=self.observed).unsqueeze(-1)).sqrt() / self.spread
