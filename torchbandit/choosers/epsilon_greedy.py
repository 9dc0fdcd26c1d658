"""A fixed share of uniformly random plays."""

from torch import Tensor

from torchbandit.choosers.base import Chooser, leaders
from torchbandit.core import checks


class EpsilonGreedy(Chooser):
    """With chance `epsilon`, any arm that may be played, each as likely as another. Otherwise the best.

    Example:
        >>> chances = tb.choosers.EpsilonGreedy(0.25)(torch.tensor([[[1.0, 3.0, -torch.inf]]]), 0.0, 0)
        >>> chances.flatten().tolist()
        [0.125, 0.875, 0.0]
    """

    def __init__(self, epsilon: float = 0.05) -> None:
        super().__init__()
        self.epsilon = checks.number("epsilon", epsilon, most=1)

    def forward(self, scores: Tensor, no_op_score: float, round: int) -> Tensor:
        return _evenly(leaders(scores, no_op_score), 1 - self.epsilon) + _evenly(scores.isfinite(), self.epsilon)


def _evenly(members: Tensor, chance: float) -> Tensor:
    members = members.double()
    return members * chance / members.sum(-1, keepdim=True).clamp(min=1)
