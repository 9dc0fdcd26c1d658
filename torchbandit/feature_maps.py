"""Feature maps turn the contexts that you give into the features that the other parts see."""

import math

import torch
from torch import Tensor

from torchbandit.core.part import Part

__all__ = ["FeatureMap", "Identity", "Quadratic"]


class FeatureMap(Part):
    """Maps each context to features. Its `problem` counts the contexts' columns, and every other part's counts `width`.

    The memory adds up features, so each must keep its meaning for as long as the learner runs.
    """

    @property
    def width(self) -> int:
        """How many features `forward` gives."""
        return self.problem.features

    def forward(self, contexts: Tensor) -> Tensor:
        """[runs, rounds, arms or 1, the problem's features] -> [runs, rounds, arms or 1, width], of the same dtype."""
        raise NotImplementedError


class Identity(FeatureMap):
    """The contexts as they are."""

    capturable, stochastic = True, False

    def forward(self, contexts: Tensor) -> Tensor:
        return contexts


class Quadratic(FeatureMap):
    """A constant, each column, and the product of every two, so that a linear model can see interactions.

    Example:
        >>> tb.feature_maps.Quadratic()(torch.tensor([2.0, 3.0])).tolist()
        [1.0, 2.0, 3.0, 4.0, 6.0, 9.0]
    """

    capturable, stochastic = True, False

    @property
    def width(self) -> int:
        return math.comb(self.problem.features + 2, 2)

    def forward(self, contexts: Tensor) -> Tensor:
        columns = torch.nn.functional.pad(contexts, (1, 0), value=1.0)
        first, second = torch.triu_indices(columns.shape[-1], columns.shape[-1], device=contexts.device)
        return columns[..., first] * columns[..., second]
