"""What every pricer takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.ledger import Ledger, Room
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part


class Outlook(NamedTuple):
    """What the learner knows as it decides a block."""

    features: Tensor  # [runs, rounds, arms or 1, features]
    available: Tensor | None  # bool [runs, rounds, arms]
    belief: Belief
    score: Callable[[Tensor, int], Tensor]  # the oracle's, for any features and their first round
    prices: Tensor  # [runs, resources], those that `score` charges
    no_op_score: float
    ledger: Ledger
    room: Room


class Pricer(Part):
    """Keeps `prices` [runs, resources]: the reward that a unit of each resource is worth. They start at 0."""

    prices: Tensor

    def setup(self) -> None:
        self.register_buffer("prices", torch.zeros(self.stream.runs, self.problem.resources, dtype=torch.float64))

    def calibrate(self, opening: Opening, posterior: Belief, ledger: Ledger) -> None:
        """Called once, when the forced rounds are over and the first model is fitted."""

    def start_at(self, prices: Tensor, plays: Plays, ledger: Ledger) -> None:
        """Take `prices` [runs, resources] that were solved on a log, of which `plays` are a random sample."""
        self.prices = prices.clone()

    def update(self, plays: Plays, ledger: Ledger) -> None:
        """Learn from some rounds, which `ledger` has charged. Each round comes once."""

    def on_feedback(self, feedback: Feedback, ledger: Ledger) -> None:
        """Give `update` the rounds that are closed. Override it to act on a cost without waiting for the reward."""
        if feedback.closed:
            self.update(feedback.closed, ledger)

    def on_new_belief(self) -> None:
        """Told that the estimates have changed."""

    def on_rounds_elsewhere(self, rounds: int) -> None:
        """Told that other workers have decided some `rounds`, whose bills will come here too. -1 takes one back."""

    def prices_for_oracle(self) -> Tensor:
        """The prices that the oracle is to charge until the learner next learns something."""
        return self()

    def reprice_scores(self, scores: Tensor, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """A block's scores [runs, rounds, arms] and the prices in them, for a pricer that looks before it is played."""
        return scores, outlook.prices

    def forward(self) -> Tensor:
        return self.prices
