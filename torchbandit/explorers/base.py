"""What every explorer takes and gives."""

import math

import torch
from torch import Tensor

from torchbandit.core.part import Part


class Explorer(Part):
    """Overrules the oracle's scores.

    Args:
        no_op: whether a round may be skipped when every arm costs more than it earns.

    Attributes:
        forced_rounds: the length of the opening, at least 1. The first clustering follows it.
        no_op_score: what an arm must score to be worth playing: 0, or -inf if no round may be skipped.
    """

    forced_rounds: int = 1

    def __init__(self, no_op: bool = True) -> None:
        super().__init__()
        self.no_op_score = 0.0 if no_op else -math.inf

    def candidates(self) -> Tensor:
        """The arms that may ever be played, [runs, n]."""
        return torch.arange(self.problem.arms, device=self.stream.device).expand(self.stream.runs, -1)

    def forward(self, scores: Tensor, prices: Tensor, round: int) -> Tensor:
        """New scores [runs, rounds, arms] for a block that begins at `round`.

        -inf forbids an arm, and inf forces it if it is available and affordable.
        `prices` [runs, resources] are those in the scores.
        """
        raise NotImplementedError
