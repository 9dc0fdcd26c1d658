"""Some of each arm's plays, as they were reported."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.feedback import Correction
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.estimators.samples import Rows
from torchbandit.kernels.plays import later_loop
from torchbandit.numerics.grouped import rows_at
from torchbandit.numerics.sequences import evenly, positions

_SHORTEST_RING = 256  # a block of the usual length fits


class _Slots(Stateful):
    """`Rows` as buffers, with when each was reported, and a priority from 0 to 1. Low ones are kept longest."""

    arms: Tensor
    known: Tensor
    times: Tensor
    priorities: Tensor

    def __init__(self, problem: Problem, runs: int, slots: int) -> None:
        super().__init__()
        zeros = torch.zeros(runs, slots, problem.outputs + problem.features, dtype=torch.float64)
        outcomes, contexts = zeros.split([problem.outputs, problem.features], -1)
        empty = zeros[..., 0].long(), contexts, outcomes, outcomes.bool(), zeros[..., 0], zeros[..., 0]
        for name, values in zip((*Rows._fields, "times", "priorities"), empty, strict=True):
            self.register_buffer(name, values.clone(memory_format=torch.contiguous_format))

    def forward(self) -> Rows:
        return Rows(*self.fields()[:4])

    def fields(self) -> list[Any]:
        return list(self._buffers.values())

    def keep(self, fields: Iterable[Tensor]) -> None:
        self._buffers.update(zip(self._buffers, fields, strict=True))


class Recent(Stateful):
    """Plays in the order of their reports: at most `most` as of the last refit, and a ring of those since.

    A play that is thinned out or overwritten lives on in the estimator's sums. An empty slot has no known outcome.

    Attributes:
        offered: how many rows there have been.
        added: how many of them have gone into the ring since it was gathered.
    """

    offered: Tensor
    added: Tensor

    def __init__(self, problem: Problem, runs: int, most: int) -> None:
        super().__init__()
        self.most, self.span = most, max(most, _SHORTEST_RING)
        self.kept, self.ring = _Slots(problem, runs, 1), _Slots(problem, runs, 1)
        for name in ("offered", "added"):
            self.register_buffer(name, torch.zeros((), dtype=torch.long))

    def forward(self) -> Rows:
        """Those that are gathered."""
        return self.kept()

    def add(self, rows: Rows, time: Tensor, arms: int, are_summed: bool) -> None:
        """Rows that no sums hold yet are all kept, and so are those of a log that is longer than the ring."""
        runs, count = rows.arms.shape
        priorities = evenly(self.offered + 1, count, time.device)
        fields = *rows, time.expand(runs, count), priorities.expand(runs, count)
        self.offered = self.offered + count
        if are_summed and count <= self.span:
            slots = positions(self.added, count, time.device) % self._make_room(count)
            for field, values in zip(self.ring.fields(), fields, strict=True):
                field.index_copy_(1, slots, values)
            self.added = self.added + count
            return
        if are_summed:
            self.gather()
            self.thin(arms)
        self._append(fields)

    def gather(self) -> None:
        """Empty the ring into the rest."""
        size = self._make_room(0)
        count = min(int(self.added), size) if self.added.is_cpu else size
        order = positions(self.added - count, count, self.added.device) % size
        self._append([field.index_select(1, order) for field in self.ring.fields()])
        self.ring.known, self.added = torch.zeros_like(self.ring.known), torch.zeros_like(self.added)

    def thin(self, arms: int) -> Rows | None:
        """Keep `most` rows, and give any others. An arm's latest plays stay, and ever fewer of its earlier ones.

        So a rare arm keeps all its plays, and the rows show what the contexts have been as well as what they are.
        A row ages only by later news of its own outcomes, or a batch of late rewards would push out the costs.
        """
        rows, most = self(), self.most
        if (used := rows.arms.shape[1]) <= most:
            return None
        later = _later(rows.arms, rows.known, counts(rows, arms)).masked_fill_(~rows.known, used).amin(-1)
        ages = (later * self.kept.priorities).masked_fill_(later == used, torch.inf)
        oldest = ages.kthvalue(most, 1, keepdim=True).values
        younger, tied = ages < oldest, ages == oldest
        stays = younger | (tied & (tied.cumsum(1) <= most - younger.sum(1, keepdim=True)))
        places = torch.where(stays, stays.cumsum(1), most + (~stays).cumsum(1)) - 1
        order = torch.empty_like(places).scatter_(1, places, torch.arange(used, device=ages.device).expand_as(places))
        self.kept.keep([rows_at(field, order[:, :most]) for field in self.kept.fields()])
        return rows.at(order[:, most:])

    def forget(self, before: Tensor, beyond: Tensor) -> None:
        """Drop each arm's outcomes from `before` a time, or `beyond` a count of its latest: [runs, arms, outputs]."""
        arms, _, _, known = rows = self()
        later = _later(arms, known, counts(rows, before.shape[1]))
        before, beyond = (each.take_along_dim(arms.clamp(min=0).unsqueeze(-1), 1) for each in (before, beyond))
        known &= (self.kept.times.unsqueeze(-1) >= before) & (later + 0.5 < beyond)

    def correct(self, correction: Correction) -> None:
        sizes = [self.ring.arms.shape[1], self.kept.arms.shape[1]]
        rows = Rows(*(torch.cat(pair, 1) for pair in zip(self.ring(), self.kept(), strict=True)))
        rows.correct(correction)
        self.ring.outcomes, self.kept.outcomes = (each.contiguous() for each in rows.outcomes.split(sizes, 1))
        self.ring.known, self.kept.known = (each.contiguous() for each in rows.known.split(sizes, 1))

    def _append(self, fields: Iterable[Tensor]) -> None:
        self.kept.keep([torch.cat(pair, 1) for pair in zip(self.kept.fields(), fields, strict=True)])

    def _make_room(self, count: int) -> int:
        """Gives the length of the ring. On the CPU it grows with its rows, and elsewhere it has one shape."""
        size = self.ring.arms.shape[1]
        if size < self.span and size < (needed := int(self.added) + count if self.added.is_cpu else self.span):
            grown = min(max(2 * needed, _SHORTEST_RING), self.span)
            self.ring.keep([pad(field, (0, 0) * (field.ndim - 2) + (0, grown - size)) for field in self.ring.fields()])
        return self.ring.arms.shape[1]


def counts(rows: Rows, arms: int) -> Tensor:
    """How many of each arm's outcomes are known, [runs, arms, outputs]."""
    places = rows.arms.clamp(min=0).unsqueeze(-1).expand_as(rows.known)
    return places.new_zeros(len(places), arms, places.shape[2]).scatter_add_(1, places, rows.known.long())


@later_loop
def _later(arms: Tensor, known: Tensor, totals: Tensor) -> Tensor:
    """For each of `arms` [runs, rows], how many of that arm's later rows are `known` [runs, rows, n], of `totals`."""
    ordered, order = (each.unsqueeze(-1).expand_as(known) for each in arms.clamp(min=0).sort(stable=True))
    later = totals.cumsum(1).gather(1, ordered) - known.gather(1, order).cumsum(1)
    return torch.empty_like(later).scatter_(1, order, later)
