"""What every clusterer takes and gives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core.part import Part
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.numerics.stream import Stream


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
