"""The chance of what a learner returned."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.ledger import Room


class Odds(NamedTuple):
    """How a block was drawn. Most decisions are never asked for their propensities, so those wait until they are."""

    chances: Tensor  # [runs, rounds, arms], as `Chooser.choose` gives them: scaled down here if they pass 1
    wanted: Tensor  # [runs, rounds], the chooser's draws
    room: Room  # the books before the block

    def propensities(self, arms: Tensor) -> Tensor:
        """For the `arms` that the ledger admitted, float64 [runs, rounds]. A draw that would not fit is a no-op."""
        chances = self.chances.double()
        fitting = chances * self.room.fits(beside=self.room.held_before(self.wanted))
        total = chances.sum(-1).clamp(min=1)
        played = fitting.gather(2, arms.clamp(min=0).unsqueeze(-1)).squeeze(-1)
        return torch.where(arms >= 0, played, total - fitting.sum(-1)) / total
