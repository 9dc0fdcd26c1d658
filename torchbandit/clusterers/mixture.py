"""A Gaussian mixture over the arms' coefficients that finds its own number of clusters."""

import torch
from torch import Tensor

from torchbandit import checks
from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.hierarchy import gaussian, moves
from torchbandit.hierarchy.model import Hierarchy
from torchbandit.statistics import Statistics


class GaussianMixture(Clusterer):
    """Soft clusters from all outcomes, by variational EM with splits and merges.

    Arms scatter around their centres by a learned amount, so arms that merely differ are not cut into
    clusters. One play is enough for a first, unsure placement; an arm with none is unassigned. Inside a
    learner each fit goes on from the last. Alone, each starts afresh.
    """

    memberships: Tensor

    def __init__(self, max_clusters: int = 16) -> None:
        super().__init__()
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self._forget()

    def forward(self, statistics: Statistics) -> Clustering:
        if not hasattr(self, "problem"):
            self._forget()
        hierarchy, stream = self.hierarchy, self.stream_for(statistics)
        played = (statistics.count > 0).unsqueeze(-1)
        memberships = played.double() if self.memberships is None else self.memberships
        memberships = torch.nn.functional.pad(memberships, (0, 0, 0, statistics.arms - memberships.shape[1]))

        for _ in range(hierarchy.begin(statistics)):
            hierarchy.settle(statistics)
            arms = hierarchy.view(statistics)
            evidence, grand_mean = arms.evidence, hierarchy.grand_mean(statistics, arms.evidence)
            luck = stream.uniform(1, statistics.arms, start=self.steps)[:, 0]
            memberships = moves.reassign(evidence, grand_mean, memberships, played)
            memberships = moves.split(evidence, grand_mean, memberships, luck, self.max_clusters)
            for _ in range(2):
                memberships = moves.reassign(evidence, grand_mean, memberships, played)
            memberships = moves.merge(evidence, grand_mean, memberships)
            centres = gaussian.centres(evidence.pool(memberships), grand_mean)
            hierarchy.learn(arms, centres.per_arm(memberships), grand_mean)
            self.steps += 1

        self.memberships = memberships
        labels = torch.where(played.squeeze(-1), memberships.argmax(-1), -1)
        return Clustering(labels, memberships.shape[-1], memberships)

    def _forget(self) -> None:
        self.hierarchy, self.steps = Hierarchy(), 0
        self.register_buffer("memberships", None)
