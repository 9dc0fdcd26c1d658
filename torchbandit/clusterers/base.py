"""What every clusterer takes and gives."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.core.statistics import Statistics
from torchbandit.core.stream import Stream
from torchbandit.errors import InputError


@dataclass(frozen=True)
class Clustering:
    """Which arms go together.

    Attributes:
        labels: [runs, arms], each below `clusters`; -1 is unassigned.
        clusters: how many labels there can be. A run may leave some unused.
        probabilities: [runs, arms, clusters], from a clusterer that is unsure of its labels.
    """

    labels: Tensor
    clusters: int
    probabilities: Tensor | None = None

    @property
    def memberships(self) -> Tensor:
        """Soft or one-hot, float64 [runs, arms, clusters]; all zeros for an unassigned arm."""
        labels = self.labels.unsqueeze(-1)
        if labels.numel() * self.clusters > limits.MEMBERSHIPS:
            raise InputError(
                f"memberships of {labels.numel():,} arms over all runs in {self.clusters:,} clusters are more than "
                f"{limits.MEMBERSHIPS:,} numbers; with this many clusters use the estimator ClusterRidge"
            )
        if self.probabilities is None:
            return (labels == torch.arange(self.clusters, device=labels.device)).double()
        return self.probabilities * (labels >= 0)

    @property
    def memberships_or_shares(self) -> Tensor:
        """The same, but an unassigned arm has each cluster's share of the others, or the first if there are none."""
        given = self.memberships
        sizes = given.sum(1, keepdim=True)
        sizes[..., 0] += sizes.sum(-1) == 0
        return torch.where((self.labels >= 0).unsqueeze(-1), given, sizes / sizes.sum(-1, keepdim=True))


class Clusterer(Part):
    """Groups arms from their statistics. It also works alone, outside a learner."""

    def forward(self, statistics: Statistics) -> Clustering:
        """Cluster every run. Some arms, or all, may have no plays."""
        raise NotImplementedError

    def stream_for(self, statistics: Statistics) -> Stream:
        """The learner's stream for this part, or that of seed 0 outside a learner."""
        if hasattr(self, "stream"):
            return self.stream
        return Stream(runs=statistics.runs).to(statistics.moments.device)


class OneCluster(Clusterer):
    """All arms together."""

    thread_safe, stochastic = True, False

    def forward(self, statistics: Statistics) -> Clustering:
        return Clustering(torch.zeros_like(statistics.count, dtype=torch.long), 1)


class OnePerArm(Clusterer):
    """Every arm alone."""

    thread_safe, stochastic = True, False

    def forward(self, statistics: Statistics) -> Clustering:
        labels = torch.arange(statistics.arms, device=statistics.moments.device)
        return Clustering(labels.repeat(statistics.runs, 1), statistics.arms)


class GivenClusters(Clusterer):
    """The groups that you supply: `labels` [arms] or [runs, arms], from 0, with -1 for unassigned."""

    thread_safe, stochastic = True, False
    labels: Tensor

    def __init__(self, labels: Any) -> None:
        super().__init__()
        labels = torch.atleast_2d(checks.tensor("labels", labels, "cpu"))
        if labels.is_floating_point() or not labels.numel() or labels.min() < -1:
            raise InputError(f"labels must be integers from -1 up, got {labels.tolist()!r:.80}")
        self.clusters = max(int(labels.max()) + 1, 1)
        self.register_buffer("labels", labels.long())

    def setup(self) -> None:
        checks.shape("labels", self.labels, runs=(self.stream.runs, 1), arms=self.problem.arms)

    def forward(self, statistics: Statistics) -> Clustering:
        added = statistics.arms - self.labels.shape[1]
        labels = torch.nn.functional.pad(self.labels, (0, added), value=-1)
        return Clustering(labels.expand(statistics.runs, -1), self.clusters)
