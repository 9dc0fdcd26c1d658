"""Clusterings that ignore the data."""

from typing import Any

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError


class OneCluster(Clusterer):
    """All arms together."""

    def forward(self, statistics: Statistics) -> Clustering:
        return Clustering(torch.zeros_like(statistics.count, dtype=torch.long), 1)


class OnePerArm(Clusterer):
    """Every arm alone."""

    def forward(self, statistics: Statistics) -> Clustering:
        labels = torch.arange(statistics.arms, device=statistics.moments.device)
        return Clustering(labels.repeat(statistics.runs, 1), statistics.arms)


class GivenClusters(Clusterer):
    """The groups that you supply: `labels` [arms] or [runs, arms], from 0, with -1 for unassigned."""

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
