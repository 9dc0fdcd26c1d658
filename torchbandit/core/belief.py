"""What an oracle may ask of any estimator's posterior."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbandit.core import checks, registry

# Contexts [runs, rounds, arms or 1, features] -> outcomes [runs, rounds, arms, outputs], a width [runs, rounds, arms].
Forecast = Callable[[Tensor], tuple[Tensor, Tensor]]


class Belief:
    """The protocol of a posterior: all that an oracle needs, whatever the model. A subclass writes `predict`.

    Attributes:
        plays: [runs, models], how many plays stand behind each model. There is a model for each arm, unless a
            subclass shares them.
        noise: [runs, outputs], the standard deviation of one observation, or None if the estimator has no idea.
        reduced_features: how many coefficients a model has, if that is fewer than the problem's features.
    """

    plays: Tensor
    noise: Tensor | None
    reduced_features: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        registry.register(cls)

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """The expected outcomes at `contexts` [runs, rounds, arms or 1, features], and how unsure each is.

        Both are [runs, rounds, arms, outputs]. The second is the standard deviation of the first, which falls
        to 0 as plays add up. It is not that of the noise.
        """
        raise NotImplementedError

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        """The first result of `predict`. With `arms` [runs, n], the contexts and the result have those arms only."""
        if arms is None:
            return self.predict(contexts)[0]
        runs, rounds, _, features = contexts.shape
        places = arms[:, None, :, None]
        padded = contexts.new_zeros(runs, rounds, self.plays.shape[1], features)
        return self.expected(padded.scatter(2, places.expand_as(contexts), contexts)).take_along_dim(places, 2)

    def per_model(self, values: Tensor) -> Tensor:
        """[runs, arms] -> their sums, [runs, models]."""
        return values

    def forecast(self, weights: Tensor, stretch: Tensor | None = None) -> Forecast:
        """The function from contexts to the expected outcomes, and to the deviation of their weighted sum.

        No cost is below 0. Errors in different outcomes are independent.

        Args:
            weights: [runs, outputs].
            stretch: multiplies each outcome's deviation, and broadcasts to [runs, models, outputs].
        """
        reach = (weights.unsqueeze(1) * (1 if stretch is None else stretch)).unsqueeze(1)

        def forecast(contexts: Tensor) -> tuple[Tensor, Tensor]:
            mean, deviation = self.predict(contexts)
            checks.shape("the predicted mean", mean, runs=None, rounds=None, arms=None, outputs=weights.shape[-1])
            outcomes = torch.cat([mean[..., :1], mean[..., 1:].clamp(min=0)], -1)
            return outcomes, torch.linalg.vector_norm(deviation * reach, dim=-1)

        return forecast

    def value(self, weights: Tensor, stretch: Tensor | None = None) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """The function from contexts to the mean and the deviation of the weighted sum, each [runs, rounds, arms].

        `stretch` [runs, models] multiplies the deviation.
        """
        forecast = self.forecast(weights, None if stretch is None else stretch.unsqueeze(-1))

        def value(contexts: Tensor) -> tuple[Tensor, Tensor]:
            mean = (self.expected(contexts) * weights[:, None, None]).sum(-1)
            return mean.to(contexts.dtype), forecast(contexts)[1].to(contexts.dtype)

        return value

    def best_case(self, weights: Tensor, radii: Tensor) -> Forecast:
        """The function from contexts to the expected outcomes, and to the most that their weighted sum can be higher.

        An outcome may be off by its entry of `radii` [runs, models, outputs] times its deviation over its `noise`.
        """
        reach = radii * (weights.abs() if self.noise is None else weights.abs() / self.noise).unsqueeze(1)

        def best(contexts: Tensor) -> tuple[Tensor, Tensor]:
            mean, deviation = self.predict(contexts)
            return mean, (deviation * reach.unsqueeze(1)).sum(-1)

        return best


class Prediction(Belief):
    """The belief of an estimator that has a function for it.

    Args:
        predict: takes float64 contexts [runs, rounds, arms, features], and gives the mean and the deviation
            that `Belief.predict` describes. The deviation may be anything that broadcasts to the mean.
        plays: [runs, arms], how often each arm has been played.
        noise: [runs, outputs], the standard deviation of one observation. Only `Ellipsoid` reads it. If it is
            None, that takes 1 for the reward and each resource's largest bound for its cost.
    """

    def __init__(
        self, predict: Callable[[Tensor], tuple[Tensor, Tensor]], plays: Tensor, noise: Tensor | None = None
    ) -> None:
        checks.shape("a Prediction's plays", plays, runs=None, arms=None)
        self.function, self.plays, self.noise = predict, plays.double(), noise

    @torch.no_grad()
    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        runs, arms = self.plays.shape
        mean, deviation = self.function(contexts.double().expand(-1, -1, arms, -1))
        checks.shape("the predicted mean", mean, runs=runs, rounds=contexts.shape[1], arms=arms, outputs=None)
        return mean, checks.broadcast("the predicted deviation", deviation, mean, "runs, rounds, arms, outputs")
