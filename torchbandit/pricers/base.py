"""What every pricer takes and gives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part
from torchbandit.numerics.sequences import Count


class Outlook(NamedTuple):
    """What the learner knows as it decides a block.

    Attributes:
        features: [runs, rounds, arms or 1, features].
        available: bool [runs, rounds, arms], or None.
        outcomes: as the oracle expects them, [runs, rounds, arms, outputs].
        bonus: the oracle's, [runs, rounds, arms].
        score: gives those two for any features and their first round.
        is_new: whether the learner has learned anything since its last decision.
        no_op_score: what an arm must score to be played.
        ledger: the books, with the problem's bounds.
        for_block: the same with this block's bounds.
    """

    features: Tensor
    available: Tensor | None
    outcomes: Tensor
    bonus: Tensor
    score: Callable[[Tensor, Count], tuple[Tensor, Tensor]]
    is_new: bool
    no_op_score: float
    ledger: Balance
    for_block: Balance


class Pricer(Part):
    """Keeps `prices` [runs, resources]: the reward that a unit of each resource is worth. They start at 0.

    Attributes:
        can_serve_all: whether its prices keep the pace when `outlook.no_op_score` forbids skipping a round. Only
            then does a `Deployment` with a period move to cheaper arms before it refuses a request.
    """

    can_serve_all = False
    prices: Tensor

    def setup(self) -> None:
        self.register_buffer("prices", torch.zeros(self.stream.runs, self.problem.resources, dtype=torch.float64))

    def calibrate(self, opening: Opening, posterior: Belief, ledger: Balance) -> None:
        """Called once, when the forced rounds are over and the first model is fitted."""

    def start_at(self, prices: Tensor, plays: Plays, ledger: Balance) -> None:
        """Take `prices` [runs, resources] that were solved on a log, of which `plays` are a random sample."""
        self.prices = prices.clone()

    def update(self, plays: Plays, ledger: Balance) -> None:
        """Learn from some rounds, which `ledger` has charged. Each round comes once."""

    def on_feedback(self, feedback: Feedback, ledger: Balance) -> None:
        """Give `update` the rounds that are closed. Override it to act on a cost without waiting for the reward."""
        if feedback.closed:
            self.update(feedback.closed, ledger)

    def correct(self, correction: Correction) -> None:
        """Told that some earlier costs were amended, for a pricer that remembers more than the ledger does."""

    def quote(self, outlook: Outlook) -> Tensor:
        """The prices to charge in a block, [runs, rounds or 1, resources]. Override it to look before you price.

        Leave their usual level in `prices`, which the explorer is given and the decision logs.
        """
        return self.forward().unsqueeze(1)

    def prices_for_oracle(self) -> Tensor:
        """The prices by which the oracle sizes its bonus, until the learner next learns something."""
        return self()

    def forward(self) -> Tensor:
        return self.prices


class FixedPrices(Pricer):
    """One price for all resources, or one each. At 0 the learner ignores the budget until the ledger stops it."""

    capturable, stochastic = True, False

    def __init__(self, prices: float | Sequence[float] = 0.0) -> None:
        super().__init__()
        given = torch.atleast_1d(checks.tensor("prices", prices, "cpu").double())
        checks.magnitude("prices", given, signed=False)
        self.given = given

    def setup(self) -> None:
        super().setup()
        checks.shape("prices", self.given, resources=(self.problem.resources, 1))
        self.prices += self.given

    def start_at(self, prices: Tensor, plays: Plays, ledger: Balance) -> None:
        """It keeps its own."""
