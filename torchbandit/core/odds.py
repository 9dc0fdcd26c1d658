"""The chance of what a learner returned."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.ledger import Room
from torchbandit.kernels import Array, kernel


class Odds(NamedTuple):
    """How a block was drawn. Most decisions are never asked for their propensities, so those wait until they are."""

    chances: Tensor  # [runs, rounds, arms], as `Chooser.choose` gives them: scaled down here if they pass 1
    wanted: Tensor  # [runs, rounds], the chooser's draws
    room: Room  # the books before the block

    def propensities(self, arms: Tensor) -> Tensor:
        """For the `arms` that the ledger admitted, float64 [runs, rounds]. A draw that would not fit is a no-op."""
        return _chance_of(self.chances, self.room.fits(beside=self.room.held_before(self.wanted)), arms)


@kernel(
    chances="real[runs, rounds, arms]",
    fits="bool[runs, rounds, arms]",
    arms="int64[runs, rounds]",
    propensities="new float64[runs, rounds]",
)
def _chance_loop(first: int, last: int, chances: Array, fits: Array, arms: Array, propensities: Array) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            total = fitting = played = 0.0
            for arm in range(chances.shape[2]):
                chance = chances[run, round, arm] * fits[run, round, arm]
                total, fitting = total + chances[run, round, arm], fitting + chance
                played += chance * (arm == arms[run, round])
            total = max(total, 1.0)
            propensities[run, round] = (played if arms[run, round] >= 0 else total - fitting) / total


@_chance_loop
def _chance_of(chances: Tensor, fits: Tensor, arms: Tensor) -> Tensor:
    fitting, total = chances.double() * fits, chances.double().sum(-1).clamp(min=1)
    played = fitting.gather(2, arms.clamp(min=0).unsqueeze(-1)).squeeze(-1)
    return torch.where(arms >= 0, played, total - fitting.sum(-1)) / total
