"""What a learner decided."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchbandit.core.feedback import Plays as Plays
from torchbandit.core.odds import Odds
from torchbandit.kernels import Array, kernel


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
    _odds: Odds | Tensor | None = field(default=None, repr=False)

    @cached_property
    def propensities(self) -> Tensor:
        """The chance of each entry of `arms`, after masks and the ledger: float64 [runs, rounds].

        Within a block it is the chance given the draws before it, whose reservations may leave less room.
        It is NaN, for unknown, if a part other than the chooser drew random numbers, as `Thompson` does.
        """
        if self._odds is None:
            return torch.full_like(self.arms, torch.nan, dtype=torch.float64)
        return self._odds if isinstance(self._odds, Tensor) else self._odds.propensities(self.arms)


@kernel(values="strided real[runs, rounds, columns, n]", arms="int64[runs, rounds]", rows="new real[runs, rounds, n]")
def _of_arms_loop(first: int, last: int, values: Array, arms: Array, rows: Array) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            column = min(max(arms[run, round], 0), values.shape[2] - 1)
            for i in range(values.shape[3]):
                rows[run, round, i] = values[run, round, column, i]


@_of_arms_loop
def of_arms(values: Tensor, arms: Tensor) -> Tensor:
    """Of `values` [runs, rounds, arms or 1, n], the rows of `arms` [runs, rounds]. A no-op gets the first arm's."""
    runs, rounds, columns, width = values.shape
    return values.gather(2, arms.clamp(0, columns - 1).view(runs, rounds, 1, 1).expand(-1, -1, 1, width)).squeeze(2)
