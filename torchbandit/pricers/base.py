"""What every pricer takes and gives."""

import torch
from torch import Tensor

from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.ledger import Ledger
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part


class Pricer(Part):
    """Keeps `prices` [runs, resources]: the reward that a unit of each resource is worth. They start at 0."""

    prices: Tensor

    def setup(self) -> None:
        self.register_buffer("prices", torch.zeros(self.stream.runs, self.problem.resources, dtype=torch.float64))

    def calibrate(self, opening: Opening, posterior: Belief, ledger: Ledger) -> None:
        """Called once, when the forced rounds are over and the first model is fitted."""

    def update(self, plays: Plays, ledger: Ledger) -> None:
        """Learn from some rounds, which `ledger` has charged. Each round comes once."""

    def on_feedback(self, feedback: Feedback, ledger: Ledger) -> None:
        """Give `update` the rounds that are closed. Override it to act on a cost without waiting for the reward."""
        if feedback.closed:
            self.update(feedback.closed, ledger)

    def forward(self) -> Tensor:
        return self.prices
