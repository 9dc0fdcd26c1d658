"""k-means for regressions: each arm joins the pooled model that fits its plays best."""

from typing import Literal

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.clusterers.regressions import Panel, misfits, pool, regress, rescale, residuals, sizes
from torchbandit.core import checks
from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.errors import InputError

_TRIAL_PASSES, _FINAL_PASSES = 3, 8  # fixed, so that no run waits on another and no device on the host
_PRIOR_PLAYS = 0.1  # of the pooled model, in every centre: defines one that has fewer plays than features


class KRegressions(Clusterer):
    """Alternates between fitting a regression per cluster and moving each arm to the one that fits it best.

    Clusters are added one at a time, each seeded from an arm that the others fit badly. An outcome weighs
    by the inverse of its residual variance, so no unit matters. Arms with no plays are labelled -1.

    Args:
        clusters: C. If None, each run takes the number that minimises Su, Shi and Phillips's criterion,
            log(mean squared residual) + 2/3 x features x C / sqrt(plays). With several outcomes the
            logarithms add up, and the second term grows by the root of their number.
        on: the outcomes to cluster on: "reward", "all", or a resource's index from 0.
        max_clusters: the most that the criterion may choose.
        starts: how many seeds to try for each added cluster.
    """

    thread_safe, stochastic = True, False

    def __init__(
        self,
        clusters: int | None = None,
        on: Literal["reward", "all"] | int = "all",
        *,
        max_clusters: int = 8,
        starts: int = 4,
    ) -> None:
        super().__init__()
        self.clusters = None if clusters is None else checks.whole("clusters", clusters, limit=limits.CLUSTERS)
        if isinstance(on, str) and on not in ("reward", "all"):
            raise InputError(f'on must be "reward", "all" or a resource\'s index, got {on!r}')
        self.on = on if isinstance(on, str) else checks.whole("on", on, 0)
        self.max_clusters = checks.whole("max_clusters", max_clusters, limit=limits.CLUSTERS)
        self.starts = checks.whole("starts", starts, limit=limits.STARTS)

    def setup(self) -> None:
        self._columns(self.problem.outputs)

    def forward(self, statistics: Statistics) -> Clustering:
        search = Search(self._watched(statistics.evidence()), self.clusters or self.max_clusters)
        return Clustering(self._partition(search, statistics), search.clusters)

    def _partition(self, search: "Search", statistics: Statistics) -> Tensor:
        """Labels [runs, arms], numbered in the order of each cluster's first arm."""
        data = search.data
        slopes = min(search.features, statistics.features)  # an estimator's intercept is none
        draws = self.stream_for(statistics).uniform(search.clusters, self.starts)
        path = [torch.where(data.plays > 0, 0, -1)]
        for clusters in range(1, min(search.clusters, data.sizes[1])):
            path.append(search.add_cluster(path[-1], clusters, draws[:, clusters]))
        labels = path[-1] if self.clusters else search.best_by_criterion(torch.stack(path, 1), slopes)
        return _in_order(search.settle(labels, movable=labels >= 0), search.clusters)

    def _watched(self, sums: OutcomeSums) -> Panel:
        """The outcomes that `on` names."""
        columns = self._columns(sums.cross.shape[1])
        return Panel(Panel.of(sums).moments[:, :, columns.start : columns.stop])

    def _columns(self, outputs: int) -> range:
        if isinstance(self.on, str):
            return range(outputs if self.on == "all" else 1)
        if self.on >= outputs - 1:
            raise InputError(f"on must be below the number of resources, {outputs - 1}, got {self.on}")
        return range(1 + self.on, 2 + self.on)


class Search:
    """The moves of k-regressions on one batch of statistics, for partitions into at most `clusters`.

    Attributes:
        data: the statistics with every feature and outcome scaled to a root mean square of 1.
        feature_units, outcome_units: those scales, [runs, features] and [runs, outputs].
    """

    def __init__(self, statistics: Panel, clusters: int) -> None:
        self.clusters, (_, _, self.features, self.outputs) = clusters, statistics.sizes
        self.feature_units, self.outcome_units = sizes(statistics)
        self.data = rescale(statistics, self.feature_units, self.outcome_units)
        total = Panel(self.data.moments.sum(1, keepdim=True))
        self.plays = total.plays.clamp(min=1).unsqueeze(-1)
        self.average_play = total.moments / self.plays[..., None, None]
        # One imagined play, missed as a single model misses it, keeps a perfect fit's variance above 0.
        self.least_residual = residuals(total, regress(total)) / self.plays + 1e-10 * self.plays
        self.alone = regress(Panel(self.data.moments + self.average_play))
        self.residuals_alone = residuals(self.data, self.alone)

    def variance_alone(self) -> Tensor:
        """Each outcome's residual variance about a regression for each arm, [runs, outputs]."""
        freedom = (self.data.plays - self.features).clamp(min=0).sum(1, keepdim=True)
        return (self.residuals_alone.sum(1) + self.least_residual[:, 0]) / (freedom + 1)

    def fit(self, labels: Tensor, clusters: int) -> tuple[Tensor, Tensor, Tensor]:
        """Refit the partitions `labels` [runs, n, arms].

        Returns the centres [runs, n, clusters, features, outputs], each outcome's residual variance
        [runs, n, outputs], and which clusters have members [runs, n, clusters].
        """
        pooled = pool(self.data, labels, clusters)
        prior = self.average_play.unsqueeze(1)
        centres = regress(Panel(pooled.moments.add(prior, alpha=_PRIOR_PLAYS)))
        variance = (residuals(pooled, centres).sum(2) + self.least_residual) / self.plays
        return centres, variance, pooled.plays > 0

    def assign(self, centres: Tensor, variance: Tensor, used: Tensor) -> Tensor:
        """Each arm's best centre, given what `fit` returns: labels [runs, n, arms]."""
        costs = misfits(self.data, centres, 1 / variance).masked_fill_(~used.unsqueeze(-1), torch.inf)
        return costs.min(2).indices.masked_fill_((self.data.plays == 0).unsqueeze(1), -1)

    def settle(self, labels: Tensor, movable: Tensor) -> Tensor:
        """Reassign the `movable` arms and refit, repeatedly. All three are [runs, arms]."""
        for _ in range(_FINAL_PASSES):
            labels = torch.where(movable, self.assign(*self.fit(labels[:, None], self.clusters))[:, 0], labels)
        return labels

    def add_cluster(self, labels: Tensor, clusters: int, draws: Tensor) -> Tensor:
        """The best partition with one more cluster, from a seed for each of the uniform `draws` [runs, starts]."""
        centres, variance, used = self.fit(labels[:, None], clusters + 1)
        own = centres[:, 0].take_along_dim(labels.clamp(min=0)[..., None, None], 1)
        excess = ((residuals(self.data, own) - self.residuals_alone) / variance).sum(-1)
        odds = excess.clamp(min=0).square().cumsum(-1)
        seeds = torch.searchsorted(odds, draws * odds[:, -1:])

        starts = draws.shape[1]
        centres = centres.repeat(1, starts, 1, 1, 1)
        centres[:, :, -1], used[..., -1] = self.alone.take_along_dim(seeds[..., None, None], 1), True
        for _ in range(_TRIAL_PASSES):
            trials = self.assign(centres, variance, used)
            centres, variance, used = self.fit(trials, clusters + 1)
        return _least(trials, variance.log().sum(-1))

    def best_by_criterion(self, partitions: Tensor, slopes: int) -> Tensor:
        """[runs, n, arms] -> the one that each run's information criterion prefers, [runs, arms]."""
        _, variance, used = self.fit(partitions, self.clusters)
        # What a needless cluster gains by chance grows as the root of the number of outcomes.
        price = 2 / 3 * slopes * (self.outputs / self.plays[..., 0]).sqrt()
        return _least(partitions, variance.log().sum(-1) + price * used.sum(-1))


def _least(partitions: Tensor, scores: Tensor) -> Tensor:
    """Of `partitions` [runs, n, arms], the first whose score [runs, n] is the least but for rounding."""
    best = scores <= scores.amin(-1, keepdim=True) + 1e-9
    return partitions.take_along_dim(best.byte().argmax(-1)[:, None, None], 1)[:, 0]


def _in_order(labels: Tensor, clusters: int) -> Tensor:
    """Renumber by first member, so that a partition has the same labels however it was found."""
    arms = labels.shape[1]
    members = labels.unsqueeze(-1) == torch.arange(clusters, device=labels.device)
    first = torch.where(members, torch.arange(arms, device=labels.device).unsqueeze(-1), arms).amin(1)
    rank = first.argsort(stable=True).argsort()
    return torch.where(labels >= 0, rank.gather(1, labels.clamp(min=0)), -1)
