"""The chance of what a learner returned."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core import registry
from torchbandit.core.ledger import Room
from torchbandit.numerics.stream import Stream


class Odds(NamedTuple):
    """How a block was drawn. Most decisions are never asked for their propensities, so those wait until they are."""

    chances: Tensor  # [runs, rounds, arms], as `Chooser.choose` gives them
    wanted: Tensor  # [runs, rounds], the chooser's draws
    room: Room  # the books before the block

    def propensities(self, arms: Tensor) -> Tensor:
        """For the `arms` that the ledger admitted, float64 [runs, rounds]. A draw that would not fit is a no-op."""
        chances, holds = self.chances.double(), self.room.held_by(self.wanted)
        fitting = chances * self.room.fits(beside=holds.cumsum(1) - holds)
        total = chances.sum(-1).clamp(min=1)
        played = fitting.gather(2, arms.clamp(min=0).unsqueeze(-1)).squeeze(-1)
        return torch.where(arms >= 0, played, total - fitting.sum(-1)) / total


class Luck:
    """Notices when a part other than the chooser draws. Nobody then knows the chance of a choice.

    It watches the learner's streams, and torch's generator too if a part comes from outside this library.
    """

    def __init__(self, stream: Stream, parts: Iterable[object]) -> None:
        self.mark = stream.mark
        self.watches_torch = not all(registry.is_shipped(type(part)) for part in parts)
        self.watch()

    def watch(self) -> None:
        self.mark.drawn = False
        self.generator = torch.get_rng_state() if self.watches_torch else None

    def was_used(self) -> bool:
        """Since `watch`."""
        return self.mark.drawn or (self.generator is not None and not self.generator.equal(torch.get_rng_state()))
