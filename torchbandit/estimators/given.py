"""An estimator that is told the answer."""

from typing import Any

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.estimators.base import Estimator
from torchbandit.problem import Problem


class GivenParameters(Estimator):
    """Certain of `coefficients` [runs or 1, arms, outputs, features], whatever it sees."""

    def __init__(self, coefficients: Any) -> None:
        super().__init__()
        given = checks.tensor("coefficients", coefficients, "cpu").double()
        checks.magnitude("coefficients", given)
        self.register_buffer("mean", given)

    def setup(self) -> None:
        runs, problem, given = self.stream.runs, self.problem, self.mean
        arms, outputs, features = problem.arms, problem.outputs, problem.features
        checks.shape("coefficients", given, runs=(runs, 1), arms=arms, outputs=outputs, features=features)
        self.publish(
            Posterior(
                mean=given.expand(runs, -1, -1, -1).transpose(1, 2),
                inverse_gram=given.new_zeros(runs, 1, arms, features, features),
                noise=given.new_ones(runs, outputs),
                plays=given.new_zeros(runs, arms),
            )
        )

    def revise(self, problem: Problem) -> None:
        if problem.arms != self.problem.arms:
            raise InputError(f"GivenParameters knows {self.problem.arms} arms, and cannot serve {problem.arms}")
        super().revise(problem)

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        """There is nothing to learn."""
