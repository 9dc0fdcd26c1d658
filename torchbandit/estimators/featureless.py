"""An estimator that ignores the contexts."""

from dataclasses import replace

from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core.belief import Belief, Prediction
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.posterior import Posterior
from torchbandit.core.problem import Problem
from torchbandit.core.statistics import Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.estimators.shrunk import ShrunkToCluster


class WithoutFeatures(Estimator):
    """Each arm's mean outcomes: `estimator`, by default `ShrunkToCluster`, shown a single constant feature."""

    def __init__(self, estimator: Estimator | None = None) -> None:
        super().__init__()
        self.estimator = ShrunkToCluster() if estimator is None else estimator
        for name in self._CAPABILITIES if type(self) is WithoutFeatures else ():
            setattr(self, name, getattr(self.estimator, name))

    def setup(self) -> None:
        self.estimator = self.estimator.bind(replace(self.problem, features=1, blocks=()), self.stream)
        self.needs_samples = self.estimator.needs_samples

    def revise(self, problem: Problem) -> None:
        super().revise(problem)
        self.estimator.revise(replace(problem, features=1, blocks=()))

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self.estimator.fit(_constant(statistics), clustering)

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        if feedback.apart or statistics.apart:
            self.estimator.on_feedback(_constant(statistics), feedback.mapped(_ones))
        else:
            super().on_feedback(statistics, feedback)

    def update(self, statistics: Statistics, plays: Plays) -> None:
        self.estimator.on_feedback(_constant(statistics), Feedback.whole(plays).mapped(_ones))

    def correct(self, statistics: Statistics, correction: Correction) -> None:
        self.estimator.correct(_constant(statistics), correction.mapped(_ones))

    def check_rewards(self, rewards: Tensor) -> None:
        self.estimator.check_rewards(rewards)

    def forward(self) -> Belief:
        inner = self.estimator()
        if type(inner) is Posterior:
            return _ConstantPosterior(**vars(inner))
        plays = inner.per_arm(inner.plays) if isinstance(inner, Posterior) else inner.plays
        return Prediction(lambda contexts: inner.predict(_ones(contexts)), plays, inner.noise)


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
    return Statistics(tail, 1, statistics.rounds, apart=statistics.apart and _constant(statistics.apart))
