"""What every estimator takes and gives."""

from typing import Any

import torch
from torch import Tensor, nn

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks, registry
from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.part import Part
from torchbandit.core.posterior import Posterior
from torchbandit.core.problem import Problem
from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.errors import InputError


class Estimator(Part):
    """Learns each arm's outcomes, and says how sure it is.

    Any model can learn in `update`, and override `forward` to return a `Prediction`. A linear one can `publish` a
    `Posterior` instead. Until then the posterior is all zeros: every arm ties, so play is random.

    Attributes:
        needs_samples: set it if the estimator learns from plays alone. A warm start from bare sums is then refused.
    """

    needs_samples = False
    mean: Tensor
    inverse_gram: Tensor
    noise: Tensor
    plays: Tensor
    model_of_arm: Tensor | None
    _published: dict[str, Any] | None = None  # for a subclass of `Posterior`: its name, and where each field is kept

    def setup(self) -> None:
        runs, problem = self.stream.runs, self.problem
        models = problem.arms
        self.publish(
            Posterior(
                mean=torch.zeros(runs, problem.outputs, models, problem.features, dtype=torch.float64),
                inverse_gram=torch.zeros(runs, 1, models, problem.features, problem.features, dtype=torch.float64),
                noise=torch.ones(runs, problem.outputs, dtype=torch.float64),
                plays=torch.zeros(runs, models, dtype=torch.float64),
                model_of_arm=torch.arange(problem.arms).repeat(runs, 1),
            )
        )

    def update(self, statistics: Statistics, plays: Plays) -> None:
        """Learn from some rounds, which `statistics` already counts. Each round comes once, before any `fit` on it."""

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        """Called at each refit, with the arms' new clusters. Slow work, such as training a network, belongs here."""

    def forward(self) -> Belief:
        """What it believes now. The learner asks again after every `update` and `fit`."""
        if self._published is None:
            return Posterior(self.mean, self.inverse_gram, self.noise, self.plays, self.model_of_arm)
        belief = object.__new__(registry.find(self._published["class"], Belief))
        for name, path in self._published["fields"].items():
            vars(belief)[name] = getattr(self, name) if path is None else self.get_submodule(path)
        return belief

    def publish(self, posterior: Belief) -> None:
        """Keep `posterior` in attributes named after its fields, so that it is saved, and have `forward` return it."""
        own = {module: path for path, module in self.named_modules()} if type(posterior) is not Posterior else {}
        fields: dict[str, str | None] = {}
        for name, value in vars(posterior).items():
            fields[name] = own.get(value) if isinstance(value, nn.Module) else None
            if value is None or isinstance(value, Tensor):
                self.register_buffer(name, None if value is None else value.contiguous())
            elif fields[name] is None:
                setattr(self, name, value)
        plain = type(posterior) is Posterior
        self._published = None if plain else {"class": registry.stored_name(type(posterior)), "fields": fields}

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        """Give `update` the rounds that are closed. Override it to learn from each outcome as soon as it arrives."""
        if feedback.closed:
            self.update(statistics, feedback.closed)

    def correct(self, statistics: Statistics, correction: Correction) -> None:
        """Told that some earlier outcomes were amended, for an estimator that keeps more than `statistics`."""

    def standardised_sums(self, statistics: Statistics) -> OutcomeSums | None:
        """Called first at each refit. It may give the plays in units of its own, as evidence for the clusterer."""
        return None

    def check_rewards(self, rewards: Tensor) -> None:
        """Raise `InputError` for `rewards` [runs, rounds] that the model cannot take. The call then changes nothing."""

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any) -> None:
        # A field of a subclass has no buffer until the first `publish`.
        published = state_dict.get(prefix + "_extra_state", {}).get("_published") or {"fields": ()}
        for name in published["fields"]:
            if prefix + name in state_dict and not hasattr(self, name):
                self.register_buffer(name, None)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class GivenParameters(Estimator):
    """Certain of `coefficients` [runs or 1, arms, outputs, features], whatever it sees."""

    capturable, thread_safe, stochastic = True, True, False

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
