"""CLUB, the online clustering of bandits of Gentile, Li and Zappella (2014), with arms in place of users."""

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.core import checks, scales
from torchbandit.core.statistics import Statistics
from torchbandit.numerics.linalg import apply, diagonal, invert, outer

_CENTRED = 2.0  # deviations, which count as the size of an outcome that has lost its mean


class CLUB(Clusterer):
    """Clusters are the connected parts of a graph on the arms, which starts complete and only loses edges.

    An edge is cut once two arms' ridge estimates lie further apart than the sum of their radii. An arm with n plays
    has the radius `alpha` x sqrt((1 + ln(1 + n)) / (1 + n)). Estimates are taken with features and outcomes
    scaled to a size of 1, and distances are root mean squares over the outcomes, so no unit matters. An arm with no
    plays is unassigned. Inside a learner a cut is for good; alone, each call starts afresh.

    Args:
        alpha: a larger one cuts later. The radius ignores the noise, so raise it for noisy outcomes.

    Example:
        >>> arms = torch.arange(400).remainder(4).unsqueeze(0)
        >>> rewards = torch.tensor([0.1, 0.9, 0.1, 0.9])[arms].unsqueeze(-1)
        >>> tb.clusterers.CLUB()(tb.Statistics.from_samples(arms, torch.ones(1, 400, 1), rewards)).labels.tolist()
        [[0, 1, 0, 1]]
    """

    thread_safe, stochastic = True, False
    cut: Tensor | None  # bool [runs, arms, arms]

    def __init__(self, alpha: float = 0.3) -> None:
        super().__init__()
        self.alpha = checks.number("alpha", alpha, strict=True)
        self.register_buffer("cut", None)

    def setup(self) -> None:
        _check_size(self.stream.runs, self.problem.arms)

    def forward(self, statistics: Statistics) -> Clustering:
        _check_size(statistics.runs, statistics.arms)
        plays = statistics.evidence().count.amin(1)
        radii = self.alpha * ((1 + plays.log1p()) / (1 + plays)).sqrt()
        estimates, played = _estimates(statistics), plays > 0
        both_played = played.unsqueeze(1) & played.unsqueeze(2)
        distances = torch.cdist(estimates, estimates, compute_mode="donot_use_mm_for_euclid_dist")
        cut = both_played & (distances > radii.unsqueeze(1) + radii.unsqueeze(2))

        if self.cut is not None:
            added = statistics.arms - self.cut.shape[1]
            cut |= torch.nn.functional.pad(self.cut, (0, added, 0, added))
        if hasattr(self, "problem"):
            self.cut = cut
        labels = _components(both_played & ~cut)
        return Clustering(labels, max(int(labels.max()) + 1, 1))


def _check_size(runs: int, arms: int) -> None:
    limits.check("CLUB", "pairs of arms over all runs", runs * arms**2, limits.MEMBERSHIPS)


def _estimates(statistics: Statistics) -> Tensor:
    """Each arm's coefficients in standard units, shrunk to the plainest fit: [runs, arms, outputs x features]."""
    sums, total = statistics.evidence(), statistics.total()
    sizes = scales.outcome_scales(sums.squares.sum(2, keepdim=True), sums.count.sum(2, keepdim=True)).unsqueeze(-1)
    gram, cross = sums.gram.clone(), sums.cross
    if statistics.standardised:
        sizes = sizes * _CENTRED
    else:
        factors = scales.feature_factors(total)
        gram *= outer(factors)[:, None, None]
        cross = cross * factors[:, None, None] + scales.level(total, factors).unsqueeze(2)
    diagonal(gram).add_(1)
    return (apply(invert(gram), cross) / sizes).transpose(1, 2).flatten(2) / statistics.outputs**0.5


def _components(edges: Tensor) -> Tensor:
    """Labels [runs, arms] for bool `edges` [runs, arms, arms], in order of first arm; -1 with no edge to itself."""
    arms = edges.shape[1]
    own = torch.arange(arms, device=edges.device).expand(len(edges), -1)
    first = own
    while not torch.equal(first, lower := torch.where(edges, first.unsqueeze(1), arms).amin(2).minimum(first)):
        first = lower.gather(1, lower)
    present = diagonal(edges)
    return torch.where(present, ((first == own) & present).cumsum(1).gather(1, first) - 1, -1)
