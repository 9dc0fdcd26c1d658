"""What every oracle takes and gives."""

from collections.abc import Callable

from torch import Tensor

from torchbandit.core.belief import Belief
from torchbandit.core.part import Part

# Contexts [runs, rounds, arms or 1, features] and the block's first round -> scores [runs, rounds, arms].
Scorer = Callable[[Tensor, int], Tensor]


class Oracle(Part):
    """Scores every arm: optimistic reward less the price of optimistic consumption.

    Attributes:
        charges_costs: set it if the scores are the weighted sum of the expected outcomes plus a bonus. The default
            pricer can then change the prices in them. Without it, the defaults are `Paced` and `ShrunkToCluster`.
            A subclass with a `forward` of its own must set it again.
    """

    charges_costs = False

    def forward(self, posterior: Belief, weights: Tensor, rounds_left: int) -> Scorer:
        """The function `score(contexts, round)` that the learner uses until it next learns something.

        That function takes contexts [runs, rounds, arms or 1, features] and the number of their first round, and
        gives scores [runs, rounds, arms].

        Args:
            posterior: what the estimator believes now.
            weights: [runs, outputs], what a unit of each outcome is worth: 1 for the reward, then minus each price.
            rounds_left: how many rounds remain until the horizon, and at least 1.
        """
        raise NotImplementedError
