"""A Gaussian mixture over the arms' coefficients that finds its own number of clusters."""

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.core import checks, graphs
from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.core.stream import Stream
from torchbandit.hierarchy import moves
from torchbandit.hierarchy.model import Arms, Hierarchy
from torchbandit.hierarchy.standard import StandardHierarchy


class GaussianMixture(Clusterer):
    """Soft clusters from all outcomes, by variational EM with splits and merges.

    Arms scatter around their centres by a learned amount, so a split must explain more than that scatter
    does. One play is enough for a first, unsure placement; an arm with none is unassigned. Inside a
    learner each fit goes on from the last. Alone, each starts afresh.
    """

    capturable, thread_safe, stochastic = True, True, False
    memberships: Tensor
    steps: Tensor

    def __init__(self, max_clusters: int = 16) -> None:
        super().__init__()
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self.hierarchy, self.standard = Hierarchy(), StandardHierarchy()  # for raw sums, and for standardised ones
        self.register_buffer("memberships", None)
        self.register_buffer("steps", torch.zeros((), dtype=torch.long))

    def forward(self, statistics: Statistics) -> Clustering:
        return (self if hasattr(self, "problem") else self._twin().to(statistics.moments.device))._fit(statistics)

    def _fit(self, statistics: Statistics) -> Clustering:
        stream, standardised = self.stream_for(statistics), statistics.standardised
        played = (statistics.by_outcome().count > 0).any(1).unsqueeze(-1)
        memberships = moves.trimmed(played.double()) if self.memberships is None else self.memberships
        self.memberships = torch.nn.functional.pad(memberships, (0, 0, 0, statistics.arms - memberships.shape[1]))
        for _ in range((self.standard if standardised else self.hierarchy).begin(statistics)):
            if standardised:
                graphs.replay(self, self._step, standardised, played, stream)
            else:
                self._step(statistics, played, stream)
            self.memberships = moves.trimmed(self.memberships)
        labels = torch.where(played.squeeze(-1), self.memberships.argmax(-1), -1)
        return Clustering(labels, self.memberships.shape[-1], self.memberships.clone())

    def _step(self, statistics: Statistics | OutcomeSums, played: Tensor, stream: Stream) -> None:
        """Improve the present clusters, and take a split of them if that is better still."""
        hierarchy = self.standard if isinstance(statistics, OutcomeSums) else self.hierarchy
        memberships = self.memberships
        draws, self.steps = stream.uniform(1, played.shape[1], start=self.steps)[:, 0], self.steps + 1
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
        split = moves.split(arms.evidence, prior, kept, draws, self.max_clusters)
        split_components = hierarchy.variances.components = variances(split)[1]
        tighter = hierarchy.view(arms.sample)
        split = moves.reassign(tighter.evidence, prior, split, played)

        better = bound(tighter, split) > bound(arms, kept) + hierarchy.least_gain()
        hierarchy.learn(noise, torch.where(better[:, None, None], split_components, kept_components), grand)
        self.memberships = moves.choose(better, kept, split)
