"""What every feature map takes and gives."""

from torch import Tensor

from torchbandit.core.part import Part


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
