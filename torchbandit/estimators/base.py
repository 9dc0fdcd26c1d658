"""What every estimator takes and gives."""

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core.part import Part
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.decision import Plays


class Estimator(Part):
    """Keeps a posterior over each arm's 1 + d outcomes.

    Until the first `fit` it is all zeros: every arm ties, so play is random and depends on no unit.
    """

    mean: Tensor
    inverse_gram: Tensor
    noise: Tensor
    plays: Tensor
    model_of_arm: Tensor | None

    def setup(self) -> None:
        runs, problem = self.stream.runs, self.problem
        self.publish(
            Posterior(
                mean=torch.zeros(runs, problem.outputs, 1, problem.features, dtype=torch.float64),
                inverse_gram=torch.zeros(runs, 1, 1, problem.features, problem.features, dtype=torch.float64),
                noise=torch.ones(runs, problem.outputs, dtype=torch.float64),
                plays=torch.zeros(runs, 1, dtype=torch.float64),
                model_of_arm=torch.zeros(runs, problem.arms, dtype=torch.long),
            )
        )

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        """Rebuild the posterior after a clustering, and `publish` it."""
        raise NotImplementedError

    def update(self, statistics: Statistics, plays: Plays) -> None:
        """Catch up between fits. `statistics` has just gained `plays`."""

    def publish(self, posterior: Posterior) -> None:
        """Keep `posterior` in buffers named after its fields."""
        for name, value in vars(posterior).items():
            self.register_buffer(name, None if value is None else value.contiguous())

    def forward(self) -> Posterior:
        return Posterior(self.mean, self.inverse_gram, self.noise, self.plays, self.model_of_arm)
