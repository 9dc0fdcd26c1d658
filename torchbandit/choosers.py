"""Choosers turn scores into a chance for each arm, and draw one."""

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.core.statistics import Statistics
from torchbandit.core.stream import splitmix, unit_interval
from torchbandit.kernels.draws import ROUNDING, TIE, draw_loop, leaders_loop
from torchbandit.numerics.linalg import ratio
from torchbandit.numerics.sequences import Count, as_float, positions

__all__ = ["BestArm", "Chooser", "EpsilonGreedy", "InverseGap"]


class Chooser(Part):
    """Gives each arm a chance. The learner draws from those chances, and so knows each decision's propensity."""

    def forward(self, scores: Tensor, no_op_score: float, round: Count) -> Tensor:
        """The chance of each arm, [runs, rounds, arms].

        What the chances leave of 1 is the no-op's. If they sum to more than 1 they are scaled down. Whatever is
        given to a forbidden arm, NaN included, counts as 0.

        Args:
            scores: [runs, rounds, arms], -inf for an arm that is unavailable, unaffordable or forbidden. In a round
                where an explorer forces an arm with inf, the chances are not used.
            no_op_score: the score of playing nothing: 0, or -inf if the explorer allows no round to be skipped.
            round: the number of the block's first round.
        """
        raise NotImplementedError

    def fit(self, statistics: Statistics) -> None:
        """Called at each refit, for a chooser that needs to know the size of the rewards."""

    def choose(
        self, scores: Tensor, allowed: Tensor | None, no_op_score: float, round: Count, check: bool
    ) -> tuple[Tensor, Tensor]:
        """Draw arms [runs, rounds], with -1 for the no-op, and give the chances that they were drawn from.

        As in `forward`, chances that sum to more than 1 stand for their shares of that sum.
        `allowed` is bool and broadcasts to `scores`. An arm that scores inf is forced.
        """
        scores = scores if allowed is None else torch.where(allowed, scores, -torch.inf)
        stated = self(scores, no_op_score, round)
        if stated.shape != scores.shape:
            checks.shape(self._source(), stated, runs=scores.shape[0], rounds=scores.shape[1], arms=scores.shape[2])
        arms, chances = _draw(stated, scores, self.stream.keys, round)
        if check:
            checks.magnitude(self._source(), chances, signed=False)
        return arms, chances

    def _source(self) -> str:
        return f"the chances from {type(self).__name__}"


@draw_loop
def _draw(stated: Tensor, scores: Tensor, keys: Tensor, start: Count) -> tuple[Tensor, Tensor]:
    forced = scores.isposinf()
    chances = torch.where(forced.any(-1, keepdim=True), forced, stated.masked_fill(scores.isneginf(), 0))
    edges = chances.cumsum(-1, dtype=torch.float64)
    total, points = edges[..., -1:], unit_interval(splitmix(keys, start, scores.shape[1])).unsqueeze(-1)
    passed = (edges <= points * total.where(total > 1 - ROUNDING, 1.0)).sum(-1)
    arms = passed.masked_fill_(passed == scores.shape[2], -1)
    return arms, chances if chances.is_floating_point() else chances.double()


@leaders_loop
def leaders(scores: Tensor, no_op_score: float) -> Tensor:
    """1 for each round's best arms and 0 for the others, or for all if the no-op beats them: [runs, rounds, arms]."""
    limits, best = torch.finfo(scores.dtype), scores.amax(-1, keepdim=True)
    bar = best * (1 - TIE * limits.eps)
    if no_op_score < 0:
        bar = bar.minimum(best)
    return scores.clone().ge_(bar.clamp_min_(max(no_op_score, limits.min)))


class BestArm(Chooser):
    """Takes the best arm of each round, or the no-op if that scores more. Ties are broken at random."""

    capturable, stochastic = True, False

    def forward(self, scores: Tensor, no_op_score: float, round: Count) -> Tensor:
        return leaders(scores, no_op_score)


class EpsilonGreedy(Chooser):
    """With chance `epsilon`, any arm that may be played, each as likely as another. Otherwise the best.

    Example:
        >>> chances = tb.choosers.EpsilonGreedy(0.25)(torch.tensor([[[1.0, 3.0, -torch.inf]]]), 0.0, 0)
        >>> chances.flatten().tolist()
        [0.125, 0.875, 0.0]
    """

    capturable, stochastic = True, False

    def __init__(self, epsilon: float = 0.05) -> None:
        super().__init__()
        self.epsilon = checks.number("epsilon", epsilon, most=1)

    def forward(self, scores: Tensor, no_op_score: float, round: Count) -> Tensor:
        return _evenly(leaders(scores, no_op_score), 1 - self.epsilon) + _evenly(scores.isfinite(), self.epsilon)


def _evenly(members: Tensor, chance: float) -> Tensor:
    members = members.double()
    return members * chance / members.sum(-1, keepdim=True).clamp(min=1)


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

    capturable, stochastic = True, False
    observed: Tensor
    spread: Tensor  # [runs, 1, 1], the rewards' deviation at the last refit

    def __init__(self, gamma: float | None = None, greed: float = 8.0) -> None:
        super().__init__()
        self.gamma = None if gamma is None else checks.number("gamma", gamma)
        self.greed = checks.number("greed", greed)

    def setup(self) -> None:
        self.register_buffer("spread", torch.ones(self.stream.runs, 1, 1, dtype=torch.float64))
        self.register_buffer("observed", self.spread.new_zeros(()))

    def fit(self, statistics: Statistics) -> None:
        rewards = statistics.total().separated().moments[:: statistics.outputs]  # of z = (context, reward, 1)
        mean, square = (ratio(rewards[..., -2, column], rewards[..., -1, -1]) for column in (-1, -2))
        # One imagined reward of 0 keeps the spread above 0 while all rewards are equal.
        variance = (square - mean.square()).clamp(min=0) + square / (rewards[..., -1, -1] + 1).square()
        self.spread = torch.where(variance > 0, variance.sqrt(), 1.0).unsqueeze(-1)
        self.observed = as_float(statistics.rounds, self.spread.device)

    def forward(self, scores: Tensor, no_op_score: float, round: Count) -> Tensor:
        best, allowed, scores = leaders(scores, no_op_score).double(), scores.isfinite(), scores.double()
        tied = best.sum(-1, keepdim=True)
        options = allowed.sum(-1, keepdim=True) + (tied == 0).double()
        gaps = scores.amax(-1, keepdim=True).clamp(min=no_op_score) - scores
        others = torch.where(allowed & (best == 0), 1 / (options + self._gamma(options, round) * gaps), 0.0)
        return others + best * (1 - others.sum(-1, keepdim=True)) / tied.clamp(min=1)

    def _gamma(self, options: Tensor, round: Count) -> Tensor | float:
        if self.gamma is not None:
            return self.gamma
        rounds = positions(round + 1, options.shape[1], options.device)
        return self.greed * (options * rounds.maximum(self.observed).unsqueeze(-1)).sqrt() / self.spread
