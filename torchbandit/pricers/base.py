"""What every pricer takes and gives."""

import torch
from torch import Tensor

from torchbandit.core.ledger import Ledger
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part
from torchbandit.core.posterior import Posterior
from torchbandit.decision import Plays


class Pricer(Part):
    """Keeps `prices` [runs, resources]: the reward that a unit of each resource is worth. They start at 0."""

    prices: Tensor

    def setup(self) -> None:
        self.register_buffer("prices", torch.zeros(self.stream.runs, self.problem.resources, dtype=torch.float64))

    def calibrate(self, opening: Opening, posterior: Posterior, ledger: Ledger) -> None:
        """Called once, when the forced rounds are over and the first model is fitted."""

    def update(self, plays: Plays, ledger: Ledger) -> None:
        """Learn from rounds that `ledger` has settled."""

    def forward(self) -> Tensor:
        return self.prices
