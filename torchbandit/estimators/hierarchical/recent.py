"""Some of each arm's plays, as they were reported."""

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.estimators.samples import Rows
from torchbandit.kernels import Array, kernel
from torchbandit.kernels.rows import index
from torchbandit.numerics.grouped import rows_at
from torchbandit.numerics.sequences import evenly
from torchbandit.problem import Problem

_FIELDS = (*Rows._fields, "times", "lots")


class Recent(Stateful):
    """Plays in the order of their reports. The buffers have spare slots, so that adding a few copies nothing.

    Attributes:
        used: how many slots are filled, no-ops included.
        times: [runs, slots], when each play was reported.
        lots: [runs, slots], a number from 0 to 1 for each play. Those with a low one are kept longest.
    """

    arms: Tensor
    known: Tensor
    times: Tensor
    lots: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.used = self.offered = 0
        for name in ("arms", "times"):
            self.register_buffer(name, torch.full((runs, 1), -1))
        self.register_buffer("lots", torch.zeros(runs, 1, dtype=torch.float64))
        self.register_buffer("contexts", torch.zeros(runs, 1, problem.features, dtype=torch.float64))
        self.register_buffer("outcomes", torch.zeros(runs, 1, problem.outputs, dtype=torch.float64))
        self.register_buffer("known", torch.zeros(runs, 1, problem.outputs, dtype=torch.bool))

    def forward(self) -> Rows:
        """A view. Before any play it has one no-op."""
        return Rows(*(getattr(self, name)[:, : max(self.used, 1)] for name in Rows._fields))

    def add(self, rows: Rows, time: int) -> None:
        start, count = self.used, rows.arms.shape[1]
        lots = evenly(self.offered + 1, count, self.lots.device)
        self.used, self.offered = start + count, self.offered + count
        for name, values in zip(_FIELDS, (*rows, time, lots), strict=True):
            field = getattr(self, name)
            if field.shape[1] < self.used:
                spare = field.new_zeros(len(field), count + start // 4, *field.shape[2:])
                setattr(self, name, field := torch.cat([field[:, :start], spare], 1))
            field[:, start : self.used] = values

    def thin(self, most: int, arms: int) -> Rows:
        """Keep `most` rows, and give the others. An arm's latest plays stay, and ever fewer of its earlier ones.

        So a rare arm keeps all its plays, and the rows show what the contexts have been as well as what they are.
        A row ages only by later news of its own outcomes, or a batch of late rewards would push out the costs.
        """
        rows = self()
        later = _later(rows.arms, rows.known, counts(rows, arms)).masked_fill_(~rows.known, self.used).amin(-1)
        ages = (later * self.lots[:, : self.used]).masked_fill_(later == self.used, torch.inf)
        oldest = ages.kthvalue(most, 1, keepdim=True).values
        younger, tied = ages < oldest, ages == oldest
        stays = younger | (tied & (tied.cumsum(1) <= most - younger.sum(1, keepdim=True)))
        places = torch.where(stays, stays.cumsum(1), most + (~stays).cumsum(1)) - 1
        order = torch.empty_like(places).scatter_(
            1, places, torch.arange(self.used, device=ages.device).expand_as(places)
        )
        surplus = Rows(*(getattr(self, name) for name in Rows._fields)).at(order[:, most:])
        for name in _FIELDS:
            setattr(self, name, rows_at(getattr(self, name), order[:, :most]))
        self.used = most
        return surplus

    def forget(self, before: Tensor, beyond: Tensor) -> None:
        """Drop each arm's outcomes from `before` a time, or `beyond` a count of its latest: [runs, arms, outputs]."""
        arms, _, _, known = rows = self()
        later = _later(arms, known, counts(rows, before.shape[1]))
        before, beyond = (each.take_along_dim(arms.clamp(min=0).unsqueeze(-1), 1) for each in (before, beyond))
        known &= (self.times[:, : arms.shape[1], None] >= before) & (later + 0.5 < beyond)


def counts(rows: Rows, arms: int) -> Tensor:
    """How many of each arm's outcomes are known, [runs, arms, outputs]."""
    places = rows.arms.clamp(min=0).unsqueeze(-1).expand_as(rows.known)
    return places.new_zeros(len(places), arms, places.shape[2]).scatter_add_(1, places, rows.known.long())


@kernel(
    arms="view int64[runs, rows]",
    known="view bool[runs, rows, n]",
    totals="int64[runs, arms, n]",
    later="new int64[runs, rows, n]",
    seen="scratch int64[arms, n]",
)
def _later_loop(first: int, last: int, arms: Array, known: Array, totals: Array, later: Array, seen: Array) -> None:
    for run in range(first, last):
        seen[:] = 0
        for row in range(arms.shape[1]):
            arm = index(arms[run, row], len(seen))
            for column in range(known.shape[2]):
                seen[arm, column] += known[run, row, column]
                later[run, row, column] = totals[run, arm, column] - seen[arm, column]


@_later_loop
def _later(arms: Tensor, known: Tensor, totals: Tensor) -> Tensor:
    """For each of `arms` [runs, rows], how many of that arm's later rows are `known` [runs, rows, n], of `totals`."""
    ordered, order = (each.unsqueeze(-1).expand_as(known) for each in arms.clamp(min=0).sort(stable=True))
    later = totals.cumsum(1).gather(1, ordered) - known.gather(1, order).cumsum(1)
    return torch.empty_like(later).scatter_(1, order, later)
