"""An estimator that ignores the contexts."""

from dataclasses import replace

from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.decision import Plays
from torchbandit.estimators.base import Estimator
from torchbandit.estimators.shrunk import ShrunkToCluster
from torchbandit.problem import Problem


class WithoutFeatures(Estimator):
    """Each arm's mean outcomes: `estimator`, by default `ShrunkToCluster`, shown a single constant feature."""

    def __init__(self, estimator: Estimator | None = None) -> None:
        super().__init__()
        self.estimator = ShrunkToCluster() if estimator is None else estimator

    def setup(self) -> None:
        self.estimator = self.estimator.bind(replace(self.problem, features=1), self.stream)

    def revise(self, problem: Problem) -> None:
        super().revise(problem)
        self.estimator.revise(replace(problem, features=1))

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self.estimator.fit(_constant(statistics), clustering)

    def update(self, statistics: Statistics, plays: Plays) -> None:
        self.estimator.update(_constant(statistics), plays._replace(contexts=_ones(plays.contexts)))

    def forward(self) -> Posterior:
        return _ConstantPosterior(**vars(self.estimator()))


class _ConstantPosterior(Posterior):
    def regressors(self, contexts: Tensor) -> Tensor:
        return _ones(contexts)


def _ones(contexts: Tensor) -> Tensor:
    return contexts.new_ones(*contexts.shape[:-1], 1)


def _constant(statistics: Statistics) -> Statistics:
    """The moments of (1, outcomes, 1)."""
    tail = statistics.moments[..., statistics.features - 1 :, statistics.features - 1 :].clone()
    tail[..., 0, :] = tail[..., -1, :]
    tail[..., 0] = tail[..., -1]
    return Statistics(tail, 1, statistics.rounds)
