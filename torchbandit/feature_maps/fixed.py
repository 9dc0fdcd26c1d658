"""Feature maps that learn nothing."""

import math

import torch
from torch import Tensor

from torchbandit.feature_maps.base import FeatureMap


class Identity(FeatureMap):
    """The contexts as they are."""

    def forward(self, contexts: Tensor) -> Tensor:
        return contexts


class Quadratic(FeatureMap):
    """A constant, each column, and the product of every two, so that a linear model can see interactions.

    Example:
        >>> tb.feature_maps.Quadratic()(torch.tensor([2.0, 3.0])).tolist()
        [1.0, 2.0, 3.0, 4.0, 6.0, 9.0]
    """

    @property
    def width(self) -> int:
        return math.comb(self.problem.features + 2, 2)

    def forward(self, contexts: Tensor) -> Tensor:
        columns = torch.nn.functional.pad(contexts, (1, 0), value=1.0)
        first, second = torch.triu_indices(columns.shape[-1], columns.shape[-1], device=contexts.device)
        return columns[..., first] * columns[..., second]
