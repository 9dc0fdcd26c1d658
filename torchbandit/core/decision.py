"""What a learner decided."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.balance import Balance
from torchbandit.kernels.draws import ROUNDING, propensity_loop
from torchbandit.kernels.plays import of_arms_loop


class Lottery(NamedTuple):
    """How a block was drawn. Most decisions are never asked for their propensities, so those wait until they are."""

    chances: Tensor  # [runs, rounds, arms], as `Chooser.choose` gives them
    wanted: Tensor  # [runs, rounds], the chooser's draws
    balance: Balance  # before the block


@dataclass(frozen=True, eq=False)
class Decision:
    """What `Learner.act` decided for a block of rounds. Read its tensors, and do not write to them.

    Attributes:
        round: the block's first round, counted from 0. It identifies the decision.
        arms: [runs, rounds]; -1 is the no-op, which plays nothing.
        contexts: [runs, rounds, features], of the arms played, as `act` was given them.
        scores: [runs, rounds, arms], each arm's optimistic reward less its priced consumption.
        prices: [runs, resources], the prices in those scores.
        reserved: [runs, resources], what the ledger set aside for the block.
    """

    round: int
    arms: Tensor
    contexts: Tensor
    scores: Tensor
    prices: Tensor
    reserved: Tensor
    _lottery: Lottery | Tensor | None = field(default=None, repr=False)

    @cached_property
    def propensities(self) -> Tensor:
        """The chance of each entry of `arms`, after masks and the ledger: float64 [runs, rounds].

        Within a block it is the chance given the draws before it, whose reservations may leave less room.
        It is NaN, for unknown, if a part drew random numbers whose chances it did not state, as `Thompson` does.
        """
        if (lottery := self._lottery) is None:
            return torch.full_like(self.arms, torch.nan, dtype=torch.float64)
        if isinstance(lottery, Tensor):
            return lottery
        return _propensities(lottery.chances, lottery.balance.affordable(lottery.wanted), self.arms)


@of_arms_loop
def of_arms(values: Tensor, arms: Tensor) -> Tensor:
    """Of `values` [runs, rounds, arms or 1, n], the rows of `arms` [runs, rounds]. A no-op gets the first arm's."""
    runs, rounds, columns, width = values.shape
    return values.gather(2, arms.clamp(0, columns - 1).view(runs, rounds, 1, 1).expand(-1, -1, 1, width)).squeeze(2)


@propensity_loop
def _propensities(chances: Tensor, fits: Tensor, arms: Tensor) -> Tensor:
    """A draw that would not fit is a no-op."""
    fitting, total = chances.double() * fits, chances.double().sum(-1)
    played, total = fitting.gather(2, arms.clamp(min=0).unsqueeze(-1))[..., 0], total.where(total > 1 - ROUNDING, 1.0)
    return torch.where(arms >= 0, played, total - fitting.sum(-1)) / total
