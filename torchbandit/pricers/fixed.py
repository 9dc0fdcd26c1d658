"""Prices that never move."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.feedback import Plays
from torchbandit.core.ledger import Ledger
from torchbandit.pricers.base import Pricer


class FixedPrices(Pricer):
    """One price for all resources, or one each. At 0 the learner ignores the budget until the ledger stops it."""

    def __init__(self, prices: float | Sequence[float] = 0.0) -> None:
        super().__init__()
        given = torch.atleast_1d(checks.tensor("prices", prices, "cpu").double())
        checks.magnitude("prices", given, signed=False)
        self.given = given

    def setup(self) -> None:
        super().setup()
        checks.shape("prices", self.given, resources=(self.problem.resources, 1))
        self.prices += self.given

    def start_at(self, prices: Tensor, plays: Plays, ledger: Ledger) -> None:
        """It keeps its own."""
