"""The latest plays, for estimators that sums cannot serve."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.numerics.grouped import rows_at
from torchbandit.numerics.linalg import ratio


class Rows(NamedTuple):
    """Plays in float64, with zeros for a no-op's context. A play whose outcomes came apart has a row for each piece."""

    arms: Tensor  # [runs, rows]
    contexts: Tensor  # [runs, rows, features]
    outcomes: Tensor  # [runs, rows, outputs]
    known: Tensor  # bool, the same shape: which outcomes count. None does for a no-op.

    @classmethod
    def of(cls, feedback: Feedback) -> "Rows":
        arms, contexts, outcomes = feedback.plays
        known = (arms >= 0).unsqueeze(-1) & feedback.fresh
        told = known.any(-1, keepdim=True)
        return cls(arms.where(told[..., 0], -1), contexts.double().where(told, 0), outcomes * known, known)

    def plays(self) -> Plays:
        return Plays(self.arms, self.contexts, self.outcomes)

    def at(self, places: Tensor) -> "Rows":
        """The rows at `places` [runs, n]."""
        return Rows(*(rows_at(values, places) for values in self))

    def correct(self, correction: Correction) -> None:
        """In place, give each corrected outcome that is among the rows its new value. Of equal rows, one gets it."""
        (arms, contexts, before), after = correction.before, correction.after
        happened = after.arms.unsqueeze(-1) >= 0
        changed = correction.known & ((before != after.outcomes) | ~happened)
        for play in range(arms.shape[1]):
            same = (self.arms == arms[:, play, None]) & (self.contexts == contexts[:, play, None]).all(-1)
            found = same.unsqueeze(-1) & self.known & (self.outcomes == before[:, play, None]) & changed[:, play, None]
            found &= found.cumsum(1) == 1
            self.outcomes.copy_(torch.where(found, after.outcomes[:, play, None], self.outcomes))
            self.known.logical_and_(~found | happened[:, play, None])

    def split(self, most: int) -> list["Rows"]:
        """In order, at most `most` at a time."""
        return [Rows(*chunk) for chunk in zip(*(values.split(most, 1) for values in self), strict=True)]


class Samples(Stateful):
    """Keeps each run's last `capacity` plays, and the origin and unit that standardise their contexts."""

    origin: Tensor  # [runs, features]
    unit: Tensor  # the same; 0 for a feature that has never varied
    scaled: Tensor  # [runs, 1], whether those come from any play

    def __init__(self, problem: Problem, runs: int, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity
        self.register_buffer("arms", torch.zeros(runs, 0, dtype=torch.long))
        self.register_buffer("contexts", torch.zeros(runs, 0, problem.features, dtype=torch.float64))
        self.register_buffer("outcomes", torch.zeros(runs, 0, problem.outputs, dtype=torch.float64))
        self.register_buffer("known", torch.zeros(runs, 0, problem.outputs, dtype=torch.bool))
        for name in ("origin", "unit"):
            self.register_buffer(name, torch.zeros(runs, problem.features, dtype=torch.float64))
        self.register_buffer("scaled", torch.zeros(runs, 1, dtype=torch.bool))

    def forward(self) -> Rows:
        return Rows(*(getattr(self, name) for name in Rows._fields))

    def add(self, rows: Rows) -> Rows:
        """Keep `rows`, and give those that no longer fit: no-ops first, then the oldest plays."""
        joined = Rows(*(torch.cat(pair, 1) for pair in zip(self(), rows, strict=True)))
        order, surplus = (joined.arms >= 0).argsort(stable=True), max(joined.arms.shape[1] - self.capacity, 0)
        for name, values in joined.at(order[:, surplus:])._asdict().items():
            setattr(self, name, values)
        return joined.at(order[:, :surplus])

    def draw(self, draws: Tensor) -> Rows:
        """A play for each uniform number in `draws` [runs, n]. The no-ops are kept in front, and are passed over."""
        rows = self()
        return rows.at(rows.arms.shape[1] - 1 - (draws * (rows.arms >= 0).sum(1, keepdim=True)).long())

    def outcome_range(self) -> tuple[Tensor, Tensor]:
        """The least and the most of each outcome, each [runs, outputs]; 0 where none is known."""
        rows = self()
        outcomes, known = (torch.nn.functional.pad(values, (0, 0, 0, 1)) for values in (rows.outcomes, rows.known))
        least, most = outcomes.masked_fill(~known, torch.inf).amin(1), outcomes.masked_fill(~known, -torch.inf).amax(1)
        return least.nan_to_num(posinf=0.0), most.nan_to_num(neginf=0.0)

    def rescale(self) -> None:
        """Centre each feature, and take as its unit sum x^2 / sum |x|, which does not blow up a rare indicator."""
        rows = self()
        played = (rows.arms >= 0).unsqueeze(-1)
        origin = ratio(rows.contexts.sum(1), played.sum(1))
        offsets = (rows.contexts - origin.unsqueeze(1)) * played
        unit, rounding = ratio(offsets.square().sum(1), offsets.abs().sum(1)), 1e-12 * origin.abs()
        # A feature that is constant now may not have been before. A unit of 0 would erase what was learned of it.
        moved = (origin - self.origin).abs() * self.scaled
        earlier = torch.maximum(self.unit, moved * (moved > rounding))
        self.origin, self.unit, self.scaled = origin, torch.where(unit > rounding, unit, earlier), played.any(1)

    def standardised(self, contexts: Tensor) -> Tensor:
        """[runs, ..., features] in that origin and unit, as float64."""
        shape = (len(self.unit), *[1] * (contexts.ndim - 2), -1)
        return (contexts.double() - self.origin.view(shape)) * ratio(torch.ones_like(self.unit), self.unit).view(shape)


class FromSamples(Estimator):
    """An estimator that keeps `samples`, and takes each outcome as soon as it arrives."""

    needs_samples = True
    samples: Samples

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        if feedback.apart or feedback.closed is not feedback.plays:
            self._take(statistics, feedback)
        else:
            self.update(statistics, feedback.plays)  # which a subclass may extend

    def update(self, statistics: Statistics, plays: Plays) -> None:
        self._take(statistics, Feedback.whole(plays))

    def correct(self, statistics: Statistics, correction: Correction) -> None:
        self.samples().correct(correction)

    def _take(self, statistics: Statistics, feedback: Feedback) -> None:
        raise NotImplementedError
