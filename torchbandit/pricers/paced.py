"""Prices that spend what is left evenly over the rounds that are left."""

import math

import torch
from torch import Tensor

from torchbandit import checks
from torchbandit.ledger import Ledger
from torchbandit.pricers.base import Pricer


class Paced(Pricer):
    """Projected gradient on the dual, aiming at remaining budget / remaining rounds."""

    levels: Tensor
    totals: Tensor

    def __init__(self, step: float = 1.0, most: float = 0.1) -> None:
        super().__init__()
        self.step = checks.number("step", step, strict=True)
        self.most = most
        self.rounds = 0

    def setup(self) -> None:
        super().setup()
        self.register_buffer("levels", torch.zeros_like(self.prices))
        self.register_buffer("totals", self.prices.new_zeros(self.stream.runs, self.problem.outputs + 1))

    def update(self, outcomes: Tensor, played: Tensor, ledger: Ledger) -> None:
        rounds = outcomes.shape[1]
        self.rounds += rounds
        self.totals += torch.cat([outcomes.abs(), played.unsqueeze(-1)], -1).sum(1)
        means = self.totals[:, :-1] / self.totals[:, -1:].clamp(min=1)
        means = torch.where(means > 0, means, 1.0)
        excess = (outcomes[..., 1:].mean(1) - ledger.pace()) / means[:, 1:]
        step = self.step / math.sqrt(self.rounds)
        self.levels.add_(excess, alpha=min(rounds * step, max(step, self.most))).clamp_(min=0)
        self.prices = self.levels * means[:, :1] / means[:, 1:]
