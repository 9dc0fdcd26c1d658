"""Sums over each arm's plays."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.feedback import Plays
from torchbandit.errors import InputError
from torchbandit.kernels.plays import add_plays_loop
from torchbandit.numerics.grouped import add_products
from torchbandit.numerics.sequences import Count


class OutcomeSums(NamedTuple):
    """`Statistics` with the outcome first. Outcomes that are known for the same plays share a `count` and a `gram`.

    Attributes:
        count: [runs, outputs or 1, arms].
        gram: [runs, outputs or 1, arms, features, features].
        cross: [runs, outputs, arms, features].
        squares: [runs, outputs, arms].
        kurtosis: [runs, outputs], of the outcomes, in sums that an estimator has standardised.
    """

    count: Tensor  # type: ignore[assignment]
    gram: Tensor
    cross: Tensor
    squares: Tensor
    kurtosis: Tensor | None = None


@dataclass(eq=False, slots=True)
class Statistics:
    """Per-arm sufficient statistics of a linear model, in float64. Their size does not grow with plays.

    Attributes:
        moments: [runs, arms, size, size], the sum of z z' for z = (context, outcomes, 1), over the plays of an arm
            whose outcomes are all known. The properties are views of it.
        rounds: how many rounds are summarised, no-ops included.
        magnitudes: [runs, features], the sum of |context| over those plays.
        apart: None until a play's outcomes arrive at different times. From then on, the statistics of each outcome
            alone, over all plays for which it is known. It has runs x outputs runs; `by_outcome` unfolds them.
        samples: the plays themselves, from `from_samples` only, for a warm start of an estimator that needs them.
        standardised: at a refit, the same plays in the estimator's own units, if it has any. The first feature is
            then the constant 1, and the others and the outcomes are centred and scaled.

    Example:
        >>> statistics = tb.Statistics.from_samples(arms=[[0, 1, 1]], contexts=[[[1], [2], [3]]], outcomes=[[[5]] * 3])
        >>> statistics.count.tolist(), statistics.gram.flatten().tolist()
        ([[1.0, 2.0]], [1.0, 13.0])
    """

    moments: Tensor
    features: int
    rounds: Count = 0
    magnitudes: Tensor | None = None
    apart: "Statistics | None" = None
    samples: Plays | None = None
    standardised: OutcomeSums | None = None

    @classmethod
    def empty(cls, runs: int, arms: int, features: int, outputs: int) -> "Statistics":
        size = features + outputs + 1
        moments = torch.zeros(runs, arms, size, size, dtype=torch.float64)
        return cls(moments, features, 0, moments.new_zeros(runs, features))

    @classmethod
    def from_samples(cls, arms: Any, contexts: Any, outcomes: Any, *, arm_count: int | None = None) -> "Statistics":
        """Summarise logged plays.

        Args:
            arms: [runs, n], the arm played; -1, the no-op, is skipped.
            contexts: [runs, n, features], the played arm's context.
            outcomes: [runs, n, outputs].
            arm_count: how many arms there are, if more than the highest one played.
        """
        contexts = checks.tensor("contexts", contexts)
        arms, outcomes = (
            checks.tensor("arms", arms, contexts.device),
            checks.tensor("outcomes", outcomes, contexts.device),
        )
        checks.shape("arms", arms, runs=None, n=None)
        runs, n = arms.shape
        checks.shape("contexts", contexts, runs=runs, n=n, features=None)
        checks.shape("outcomes", outcomes, runs=runs, n=n, outputs=None)
        if arms.is_floating_point() or arms.dtype == torch.bool:
            raise InputError(f"arms must be integers, got {arms.dtype}")
        low, high = int(arms.min()), int(arms.max())
        arm_count = max(high + 1, 1) if arm_count is None else checks.whole("arm_count", arm_count)
        if low < -1 or high >= arm_count:
            raise InputError(f"arms must be from -1 to {arm_count - 1}, got {low if low < -1 else high}")
        rows = _rows(arms, contexts, outcomes)
        features = contexts.shape[-1]
        checks.magnitude("contexts", rows[..., :features])
        checks.magnitude("outcomes", rows[..., features:])

        # One product per arm: an outer product per row would cost `size` times the memory.
        cells = _cells(arms, arm_count)
        groups = rows.flatten(0, 1)[cells.argsort(stable=True)].split(
            cells.bincount(minlength=runs * arm_count).tolist()
        )
        moments = torch.stack([group.T @ group for group in groups]).unflatten(0, (runs, arm_count))
        samples = Plays(arms.to(torch.long, copy=True), rows[..., :features], rows[..., features:-1])
        return cls(moments, features, n, samples.contexts.abs().sum(1), samples=samples)

    def pooled(self, labels: Tensor, groups: int) -> "Statistics":
        """The statistics of groups of arms. `labels` [runs, arms]; an arm labelled -1 is left out."""
        moments = self.moments
        totals = moments.new_zeros(self.runs * (groups + 1), *moments.shape[2:])
        totals.index_add_(0, _cells(labels + 1, groups + 1), moments.flatten(0, 1))
        apart = self.apart and self.apart.pooled(labels.repeat_interleave(self.outputs, 0), groups)
        return self._with(totals.unflatten(0, (self.runs, -1))[:, 1:], apart)

    def total(self) -> "Statistics":
        """All arms as one."""
        return self._with(self.moments.sum(1, keepdim=True), self.apart and self.apart.total())

    def select(self, arms: Tensor) -> "Statistics":
        """The statistics of `arms` [runs, n]."""
        runs = torch.arange(self.runs, device=arms.device)[:, None]
        apart = self.apart and self.apart.select(arms.repeat_interleave(self.outputs, 0))
        return self._with(self.moments[runs, arms], apart)

    def to(self, device: str | torch.device) -> "Statistics":
        """The same on `device`."""
        moments, magnitudes = self.moments.to(device), self.feature_magnitudes().to(device)
        return replace(self, moments=moments, magnitudes=magnitudes, apart=self.apart and self.apart.to(device))

    def by_outcome(self) -> OutcomeSums:
        """The sums over every play for which an outcome is known, whether or not its other outcomes are."""
        if (apart := self.apart) is None:
            return OutcomeSums(self.count[:, None], self.gram[:, None], self.cross.permute(0, 3, 1, 2), self.squares.mT)
        sums = apart.count, apart.gram, apart.cross[..., 0], apart.squares[..., 0]
        return OutcomeSums(*(values.unflatten(0, (self.runs, -1)) for values in sums))

    def evidence(self) -> OutcomeSums:
        """What the shipped clusterers go by: `standardised` if there is any, and else `by_outcome`."""
        return self.standardised or self.by_outcome()

    def separated(self) -> "Statistics":
        """What `apart` is, or would be if it were kept."""
        if self.apart is not None:
            return self.apart
        features = self.features
        kept = ([*range(features), features + outcome, -1] for outcome in range(self.outputs))
        moments = torch.stack([self.moments[:, :, rows][..., rows] for rows in kept], 1).flatten(0, 1).contiguous()
        return Statistics(moments, features, self.rounds, self.feature_magnitudes().repeat_interleave(self.outputs, 0))

    def _with(self, moments: Tensor, apart: "Statistics | None") -> "Statistics":
        return Statistics(moments, self.features, self.rounds, self.magnitudes, apart)

    def feature_magnitudes(self) -> Tensor:
        """`magnitudes`, or if they were not kept, what they would be for features of constant size."""
        if self.magnitudes is not None:
            return self.magnitudes
        return (self.gram.diagonal(dim1=-2, dim2=-1).sum(1) * self.count.sum(1, keepdim=True)).sqrt()

    @property
    def runs(self) -> int:
        return self.moments.shape[0]

    @property
    def arms(self) -> int:
        return self.moments.shape[1]

    @property
    def outputs(self) -> int:
        return self.moments.shape[2] - self.features - 1

    @property
    def count(self) -> Tensor:
        """Plays, [runs, arms]."""
        return self.moments[..., -1, -1]

    @property
    def gram(self) -> Tensor:
        """X'X, [runs, arms, features, features]."""
        return self.moments[..., : self.features, : self.features]

    @property
    def cross(self) -> Tensor:
        """X'y, [runs, arms, features, outputs]."""
        return self.moments[..., : self.features, self.features : -1]

    @property
    def squares(self) -> Tensor:
        """y'y, [runs, arms, outputs]."""
        return self.moments.diagonal(dim1=-2, dim2=-1)[..., self.features : -1]


def add_plays(statistics: Statistics, plays: Plays) -> None:
    """Add to the `moments` and `magnitudes` of `statistics` in place. Nothing is checked."""
    _add_plays(statistics.moments, statistics.feature_magnitudes(), *plays)


@add_plays_loop
def _add_plays(moments: Tensor, magnitudes: Tensor, arms: Tensor, contexts: Tensor, outcomes: Tensor) -> None:
    rows = _rows(arms, contexts, outcomes)
    magnitudes.add_(rows[..., : contexts.shape[2]].abs().sum(1))
    add_products(moments, arms, rows, rows)


def _rows(arms: Tensor, contexts: Tensor, outcomes: Tensor) -> Tensor:
    """z for each play and zeros for each no-op, float64 [runs, n, size]."""
    played = (arms >= 0).unsqueeze(-1)
    return torch.where(played, torch.cat([contexts, outcomes.double(), played], -1), 0.0)


def _cells(arms: Tensor, arm_count: int) -> Tensor:
    """Positions in the flattened [runs, arms] grid."""
    offsets = torch.arange(0, len(arms) * arm_count, arm_count, device=arms.device)
    return (arms.clamp(min=0) + offsets.unsqueeze(1)).flatten()
