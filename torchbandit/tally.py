"""What a simulation adds up."""

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.errors import InputError

_FAR_ABOVE = 2  # times a play's bound


class Tally(Stateful):
    """Running totals of a simulation, each float64 [runs].

    Attributes:
        reward: the expected reward of the arms played. It has the mean of `realised` without its noise.
        realised: the reward that the learner saw.
        no_ops: rounds in which nothing was played.
        used: [runs, resources], the costs.
        billed: the same times the prices that they were decided at.
        impossible: how many costs were negative, or far above their bound.
    """

    capturable = True
    reward: Tensor
    realised: Tensor
    no_ops: Tensor
    used: Tensor
    billed: Tensor
    impossible: Tensor

    def __init__(self, runs: int) -> None:
        super().__init__()
        for name in ("reward", "realised", "no_ops", "impossible"):
            self.register_buffer(name, torch.zeros(runs, dtype=torch.float64))
        for name in ("used", "billed"):
            self.register_buffer(name, torch.zeros(runs, 1, dtype=torch.float64))

    def add(self, arms: Tensor, expected: Tensor, realised: Tensor) -> None:
        """Count a block; each argument is [runs, rounds]."""
        skipped = arms < 0
        self.reward.add_(expected.masked_fill(skipped, 0).sum(1))
        self.realised.add_(realised.masked_fill(skipped, 0).sum(1))
        self.no_ops.add_(skipped.sum(1))

    def count(self, arms: Tensor, outcomes: Tensor, expected: Tensor, prices: Tensor, reservations: Tensor) -> None:
        """`add`, and the costs too. `outcomes` is [runs, rounds, outputs], and `reservations` are those of `Bounds`."""
        self.add(arms, expected, outcomes[..., 0])
        costs, bounds = outcomes[..., 1:].masked_fill((arms < 0).unsqueeze(-1), 0), reservations[arms]
        used = costs.sum(1)
        self.used, self.billed = self.used + used, self.billed.addcmul(used, prices)
        self.impossible.add_(((costs < 0) | (costs > _FAR_ABOVE * bounds)).sum((1, 2)))

    def check(self, round: int) -> None:
        """Blocks are played unchecked, so this refuses what they added up to. It makes a GPU wait."""
        totals = torch.stack([self.reward + self.realised + self.used.sum(1), self.impossible]).cpu()
        if not totals[0].isfinite().all():
            raise InputError(f"the environment gave an outcome that is not finite before round {round}")
        if totals[1].any():
            bad = f"below 0, or above {_FAR_ABOVE} times its max_consumption"
            raise InputError(f"before round {round}, the environment gave a cost {bad}")
