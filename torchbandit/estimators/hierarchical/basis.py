"""A feature map that is learned from the contexts seen so far."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.kernels.scoring import mapped_loop
from torchbandit.numerics import robust
from torchbandit.numerics.linalg import diagonal, like, ratio

_FEWEST = 16  # components of the plain columns
_PLAYS_PER_COMPONENT = 5  # of each arm, were the rounds shared evenly
_BLOCK_SHARE = 0.5  # the blocks together get this many components for each that the plain columns may have
_WORK = 2e7  # arms x outputs x components cubed, which is what a refit costs
_ROUNDING = 1e-12  # a column that varies by less than this share of its size is constant


class Columns(NamedTuple):
    """A basis as it stands."""

    clip_bounds: Tensor  # [runs, 3, columns]: the low one, the high one, and the origin
    matrix: Tensor  # [runs, columns, width]

    def __call__(self, contexts: Tensor) -> Tensor:
        """[runs, rounds, arms, columns] -> [runs, arms, width, rounds], the layout in which scoring vectorises."""
        features = _mapped(contexts.flatten(1, 2), *like(contexts, *self))
        return features.unflatten(1, contexts.shape[1:3]).permute(0, 2, 3, 1).contiguous()


class Basis(Stateful):
    """Fences in each column, centres it and gives it a unit. Many columns are cut to their principal components.

    Each of the problem's blocks is cut apart from the plain columns, which it would otherwise outvote.

    Attributes:
        width: how many features it gives, a leading 1 included.
        matrix: [runs, columns, width]; its first column is 0.
    """

    low: Tensor  # [runs, columns], as are the next two
    high: Tensor
    origin: Tensor
    matrix: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        blocks = [list(range(*block)) for block in problem.blocks]
        plain = sorted(set(range(problem.features)).difference(*blocks))
        learnable = problem.horizon // problem.arms / _PLAYS_PER_COMPONENT
        affordable = (_WORK / problem.arms / problem.outputs) ** (1 / 3)
        most = max(_FEWEST, int(min(learnable, affordable)))
        of_a_block = max(int(most * _BLOCK_SHARE) // max(len(blocks), 1), 2)
        self.groups = [(columns, min(len(columns), most)) for columns in [plain] if columns]
        self.groups += [(columns, min(len(columns), of_a_block)) for columns in blocks]
        self.width = 1 + sum(kept for _, kept in self.groups)
        for name in ("low", "high", "origin"):
            self.register_buffer(name, torch.zeros(runs, problem.features, dtype=torch.float64))
        self.register_buffer("matrix", self.origin.new_zeros(runs, problem.features, self.width))

    def forward(self, contexts: Tensor) -> Tensor:
        """Float64 [runs, rows, columns] -> [runs, rows, width]."""
        return _mapped(contexts, *self.columns())

    def columns(self) -> Columns:
        return Columns(torch.stack([self.low, self.high, self.origin], 1), self.matrix)

    @property
    def is_reduced(self) -> bool:
        """Whether its columns are taken in groups, or cut to their principal components."""
        return len(self.groups) > 1 or self.width <= self.origin.shape[1]

    def learn(self, contexts: Tensor, known: Tensor) -> None:
        """From `contexts` [runs, rows, columns], in the rows that are `known` [runs, rows, 1]."""
        middle, self.low, self.high = robust.clip_bounds(contexts, known, reach=2)
        offsets = contexts.clamp(self.low.unsqueeze(1), self.high.unsqueeze(1)).sub_(middle.unsqueeze(1))
        self.origin = middle + (shift := robust.average(offsets, known))
        offsets = offsets.sub_(shift.unsqueeze(1)).mul_(known)

        # A column's unit is sum x^2 / sum |x|. Its deviation would blow up a rare indicator.
        units = ratio(offsets.square().sum(1), offsets.abs().sum(1))
        factors = ratio(torch.ones_like(units), units * (units > _ROUNDING * self.origin.abs()))
        offsets *= factors.unsqueeze(1) / known.sum(1, keepdim=True).clamp(min=1).sqrt()

        gram = offsets.mT @ offsets
        self.matrix, start = torch.zeros_like(self.matrix), 1
        for listed, kept in self.groups:
            columns = slice(None) if len(listed) == gram.shape[1] else listed  # a list is copied from the host
            axes = _axes(gram[:, columns][..., columns], kept)
            self.matrix[:, columns, start : start + kept] = factors[:, columns, None] * axes
            start += kept


@mapped_loop
def _mapped(contexts: Tensor, clip_bounds: Tensor, matrix: Tensor) -> Tensor:
    low, high, origin = clip_bounds.split(1, 1)
    features = contexts.clamp(low, high).sub_(origin) @ matrix
    features.select(2, 0).fill_(1)
    return features


def _axes(gram: Tensor, kept: int) -> Tensor:
    """Directions [runs, columns, kept] with a mean variance of 1 under the covariance `gram`."""
    runs, _, columns = gram.shape
    if kept == columns:  # unrotated, so that the model can tell which columns matter
        axes = torch.eye(columns, dtype=gram.dtype, device=gram.device).expand(runs, -1, -1)
        variances = diagonal(gram)
    else:
        variances, axes = (each[..., -kept:] for each in torch.linalg.eigh(gram))
    total = variances.sum(-1)[:, None, None]
    return axes * ratio(torch.full_like(total, kept), total).sqrt()
