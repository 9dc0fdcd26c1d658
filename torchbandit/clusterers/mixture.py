"""A Gaussian mixture over the arms' coefficients that finds its own number of clusters."""

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.numerics.hierarchy import moves
from torchbandit.numerics.hierarchy.model import Arms, Hierarchy


class GaussianMixture(Clusterer):
    """Soft clusters from all outcomes, by variational EM with splits and merges.

    Arms scatter around their centres by a learned amount, so a split must explain more than that scatter
    does. One play is enough for a first, unsure placement; an arm with none is unassigned. Inside a
    learner each fit goes on from the last. Alone, each starts afresh.
    """

    memberships: Tensor

    def __init__(self, max_clusters: int = 16) -> None:
        super().__init__()
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self.hierarchy, self.steps = Hierarchy(), 0
        self.register_buffer("memberships", None)

    def forward(self, statistics: Statistics) -> Clustering:
        return (self if hasattr(self, "problem") else self._twin())._fit(statistics)

    def _fit(self, statistics: Statistics) -> Clustering:
        hierarchy, stream = statistics.hierarchy or self.hierarchy, self.stream_for(statistics)
        played = (statistics.by_outcome().count > 0).any(1).unsqueeze(-1)
        memberships = played.double() if self.memberships is None else self.memberships
        memberships = torch.nn.functional.pad(memberships, (0, 0, 0, statistics.arms - memberships.shape[1]))

        for _ in range(hierarchy.begin(statistics)):
            luck = stream.uniform(1, statistics.arms, start=self.steps)[:, 0]
            memberships = self._step(statistics, memberships, played, luck)
            self.steps += 1

        self.memberships = memberships
        labels = torch.where(played.squeeze(-1), memberships.argmax(-1), -1)
        return Clustering(labels, memberships.shape[-1], memberships)

    def _step(self, statistics: Statistics, memberships: Tensor, played: Tensor, luck: Tensor) -> Tensor:
        """Improve the present clusters, and take a split of them if that is better still."""
        hierarchy = statistics.hierarchy or self.hierarchy
        arms = hierarchy.view(hierarchy.settle(statistics))
        grand = hierarchy.grand_centre(statistics, arms.evidence)
        prior = hierarchy.fitted_prior(grand, arms.evidence, memberships)
        better_variances = hierarchy.better_variances(arms)

        def variances(memberships: Tensor) -> tuple[Tensor, Tensor]:
            return better_variances(prior.centres(arms.evidence.pool(memberships)).per_arm(memberships))

        def bound(arms: Arms, memberships: Tensor) -> Tensor:
            return moves.bound(arms.evidence.pool(memberships), prior, memberships).sum(-1) + arms.log_constant

        kept = moves.merge(arms.evidence, prior, moves.reassign(arms.evidence, prior, memberships, played))
        noise, kept_components = variances(kept)

        # The spread has absorbed whatever a split would explain, so the split is judged with a spread of its own.
        split = moves.split(arms.evidence, prior, kept, luck, self.max_clusters)
        split_components = hierarchy.variances.components = variances(split)[1]
        tighter = hierarchy.view(arms.sample)
        split = moves.reassign(tighter.evidence, prior, split, played)

        better = bound(tighter, split) > bound(arms, kept) + hierarchy.least_gain()
        hierarchy.learn(noise, torch.where(better[:, None, None], split_components, kept_components), grand)
        return moves.choose(better, kept, split)
