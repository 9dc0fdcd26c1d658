"""A seeded family of worlds that break the simulator's assumptions, each in its own mix of ways."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchbandit import Problem
from torchbandit.environments import Environment

_OUTLIER_RATE, _OUTLIER = 0.002, 50.0


@dataclass(frozen=True)
class Traits:
    arms: int
    groups: int
    features: int
    useful: int  # how many of the features matter
    ranked: bool  # as the table reader gives them, or raw and skewed
    rare: bool  # rewards near 3%, or near 40%
    price_range: int
    heavy_tails: bool
    budget_share: float
    drift: bool  # a third of the arms change their level, each at its own time
    outliers: bool  # one feature value and one reported reward in 500 are wild
    pay_on_success: bool

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Traits":
        arms, features = int(random.integers(3, 26)), int(random.integers(2, 21))
        few, ranked, rare, steep, heavy, tight = (random.random(6) < 0.5).tolist()
        groups, troubles = int(random.integers(1, arms + 1)), (random.random(3) < 0.25).tolist()
        useful = 2 if few else features
        return cls(
            arms, groups, features, useful, ranked, rare, 100 if steep else 2, heavy, 0.1 if tight else 0.5, *troubles
        )


class Rough(Environment):
    """World number `world`. Its runs share the arms and the rows, and differ in the rows' order and in luck.

    Rewards are 0 or 1 through a logistic link. Costs are log-normal around a price for each arm, and depend on the
    context too. Every arm has the same declared bound, so the bounds give nothing away.
    """

    def __init__(self, world: int, horizon: int = 3000) -> None:
        super().__init__()
        random = np.random.default_rng([2026, world])
        self.traits = traits = Traits.draw(random)
        arms, features = traits.arms, traits.features

        mixing = np.eye(features) + random.normal(size=(features, features)) / np.sqrt(features)
        hidden = stats.zscore(random.normal(size=(horizon, features)) @ mixing)
        shown = np.exp(hidden * random.uniform(0.1, 1, features))
        if traits.outliers:
            shown *= np.where(random.random(shown.shape) < _OUTLIER_RATE, _OUTLIER, 1)
        shown = stats.rankdata(shown, axis=0) / horizon if traits.ranked else shown

        group = random.integers(traits.groups, size=arms)

        def effects(shared: float, of_group: float, own: float) -> np.ndarray:
            draws = random.normal(size=(3, arms, traits.useful)) / np.sqrt(traits.useful)
            return hidden[:, : traits.useful] @ (shared * draws[0, 0] + of_group * draws[1, group] + own * draws[2]).T

        levels = (-3.8 if traits.rare else -0.5) + 0.7 * random.normal(size=arms)[group]
        prices = traits.price_range ** random.random(arms)
        logits = levels + 0.15 * np.log(prices / prices.mean()) + effects(0.6, 0.9, 0.15)
        costs = prices * np.exp(effects(0.4, 0.2, 0.05))
        costs *= random.lognormal(0, 1.2 if traits.heavy_tails else 0.3, costs.shape)
        shifts = 1.5 * random.choice([-1, 1], arms) * (random.random(arms) < 1 / 3) * traits.drift

        spent = (costs / (1 + np.exp(-logits)) if traits.pay_on_success else costs).mean()
        budget = traits.budget_share * spent * horizon
        bound = min(costs.max(), budget / 20)
        self.problem = Problem(arms, features + 1, horizon, [budget], bound)
        for name, values in {
            "rows": np.pad(shown, ((0, 0), (1, 0)), constant_values=1),
            "logits": logits,
            "costs": costs.clip(max=bound),
            "shifts": shifts,
            "changes": random.uniform(0.2, 0.7, arms) * horizon,
        }.items():
            self.register_buffer(name, torch.tensor(values))

    def setup(self) -> None:
        self.register_buffer("order", self.stream.uniform(self.problem.horizon).argsort(-1))
        self.luck = self.stream.child("luck")

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, None]:
        return self.rows[self.order[:, round : round + rounds]].unsqueeze(2), None

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        rounds = torch.arange(round, round + arms.shape[1])
        rows, (success, freak) = self.order[:, rounds], self.luck.uniform(len(rounds), 2, start=round).unbind(-1)
        chances = (self.logits[rows, arms] + self.shifts[arms] * (rounds >= self.changes[arms])).sigmoid()
        rewards = (success < chances).double()
        costs = self.costs[rows, arms] * (rewards if self.traits.pay_on_success else 1)
        if self.traits.outliers:
            rewards = torch.where(freak < _OUTLIER_RATE, -_OUTLIER, rewards)
        return torch.stack([rewards, costs], -1), chances
