"""Clusters of a log's arms, each of which a test has told apart from the others."""

import numpy as np
import torch
from scipy.special import logsumexp

from torchbandit.clusterers import KRegressions
from torchbandit.clusterers.k_regressions import Search
from torchbandit.clusterers.regressions import Panel, misfits
from torchbandit.core.statistics import Statistics
from torchbandit.offline.differences import LEVEL, Differences, differences
from torchbandit.offline.serial import Timing
from torchbandit.samples import summarise

_FEW = 12  # arms: too few to tell scatter around one centre from several centres
_BENEFIT_OF_DOUBT = 3.0  # in log odds, for groups that a test has told apart
_NEIGHBOURS = 3  # that a cluster is compared with
_ODDS_TO_MOVE = 5.0  # for another cluster against an arm's own
_SCATTERS = np.array([0, *np.geomspace(1e-6, 1, 40)])  # the variances to try, as shares of the arms' whole variance


class Division:
    """Cuts a set of arms in two for as long as a test finds that they differ, and rejoins parts that are alike.

    Among many arms, a cut is also undone if the arms only scatter around one centre. A partition is held as
    `labels` [arms], from 0 with none unused, and `chances` [arms, clusters].

    Args:
        features: [rows, features], with no intercept.
        outcomes: [rows, outputs].
        played: [rows], arms numbered from 0 with none left out.
        timing: of the rows, which are sorted by arm, and then by time.
    """

    def __init__(
        self, features: np.ndarray, outcomes: np.ndarray, played: np.ndarray, timing: Timing, fixed_effects: bool
    ) -> None:
        self.features, self.outcomes, self.played, self.timing = features, outcomes, played, timing
        self.fixed_effects = fixed_effects
        self._p_values: dict[bytes, np.ndarray] = {}

    def clusters(self) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's label from 0, and the probability that it belongs there: both [arms]."""
        everyone = np.arange(self.played.max() + 1)
        labels, chances = self._divide(everyone)
        return labels, chances[everyone, labels].clip(max=1)

    def p_values(self, arms: np.ndarray) -> np.ndarray:
        """Of the hypothesis that `arms`, in rising order, are alike: [outputs]."""
        if arms.tobytes() not in self._p_values:
            self._test(arms)
        return self._p_values[arms.tobytes()]

    def _test(self, arms: np.ndarray) -> tuple[Differences, np.ndarray]:
        """The evidence, and the position in `arms` of each of their plays."""
        rows = np.isin(self.played, arms)
        played = np.searchsorted(arms, self.played[rows])
        evidence = differences(
            self.features[rows], self.outcomes[rows], played, self.timing.of(rows), self.fixed_effects
        )
        self._p_values[arms.tobytes()] = evidence.p_values
        return evidence, played

    def _divide(self, arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The partition of `arms`. Each side of a cut is looked at afresh, on the scale of its own noise."""
        evidence, played = self._test(arms)
        whole = np.zeros_like(arms), np.ones((len(arms), 1))
        if not evidence.found.any():
            return whole
        statistics = summarise(played, evidence.contexts, evidence.residuals, len(arms))
        sides = KRegressions(2)(statistics).labels[0].numpy()
        if not sides.any():
            return whole
        halves = _chances(statistics, sides)

        labels = np.zeros_like(arms)
        columns: list[np.ndarray] = []
        for side in (0, 1):
            inner_labels, inner = self._divide(arms[sides == side])
            labels[sides == side] = inner_labels + len(columns)
            given_side = np.full((len(arms), inner.shape[1]), 1 / inner.shape[1])
            given_side[sides == side] = inner
            columns += list(halves[:, side] * given_side.T)
        labels, chances = self._rejoin(arms, statistics, labels, np.column_stack(columns))
        labels, chances = self._rejoin(arms, statistics, *_move_strays(statistics, labels, chances))

        if self.played.max() < _FEW or odds_of_groups(statistics, labels) > -_BENEFIT_OF_DOUBT:
            return labels, chances
        return (sides, halves) if odds_of_groups(statistics, sides) > 0 else whole

    def _rejoin(
        self, arms: np.ndarray, statistics: Statistics, labels: np.ndarray, chances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Merge neighbours whose arms are alike together, the likeliest pair first."""
        while (clusters := labels.max() + 1) > 2:
            places = (
                Search(Panel.of(statistics.by_outcome()), clusters)
                .fit(torch.from_numpy(labels)[None, None], clusters)[0][0, 0]
                .flatten(1)
            )
            near = torch.cdist(places, places).argsort(stable=True)[:, : _NEIGHBOURS + 1].tolist()
            pairs = sorted({(min(i, j), max(i, j)) for i, row in enumerate(near) for j in row if i != j})
            alike = {pair: self.p_values(arms[np.isin(labels, pair)]).min() for pair in pairs}
            i, j = max(alike, key=alike.__getitem__)
            if alike[i, j] < LEVEL:
                break
            chances[:, i] += chances[:, j]
            labels, chances = np.where(labels == j, i, labels - (labels > j)), np.delete(chances, j, 1)
        return labels, chances


def _move_strays(statistics: Statistics, labels: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move the arms that a cut through the middle of their cluster left on the wrong side."""
    fresh = _chances(statistics, labels)
    strays = fresh.max(1) > _ODDS_TO_MOVE * fresh[np.arange(len(labels)), labels]
    used, labels = np.unique(np.where(strays, fresh.argmax(1), labels), return_inverse=True)
    return labels, np.where(strays[:, None], fresh, chances)[:, used]


def _chances(statistics: Statistics, labels: np.ndarray) -> np.ndarray:
    """How likely each arm's plays are under each cluster's regression, as shares: [arms, clusters]."""
    search = Search(Panel.of(statistics.by_outcome()), int(labels.max()) + 1)
    centres, variance, _ = search.fit(torch.from_numpy(labels)[None, None], search.clusters)
    return (-misfits(search.data, centres, 1 / variance)[0, 0].T / 2).softmax(-1).numpy()


def odds_of_groups(statistics: Statistics, labels: np.ndarray) -> float:
    """The log odds that the arms' own coefficients come from a Gaussian for each of `labels` [arms], not from one.

    Any continuum can be cut into bands that a test tells apart. Schwarz's criterion sees that they add nothing.
    `statistics` are of one run, with features and outcomes of size 1.
    """
    gram, cross = statistics.gram[0].numpy(), statistics.cross[0].numpy()
    inverse = np.linalg.inv(gram + 1e-3 * np.eye(statistics.features))
    own = inverse @ cross
    freedom = (statistics.count[0].numpy() - statistics.features).clip(min=0).sum()
    noise = ((statistics.squares[0].numpy() - (own * cross).sum(1)).sum(0).clip(min=0) + 1) / (freedom + 1)
    variances = (inverse.diagonal(0, 1, 2)[..., None] * noise).reshape(len(own), -1)
    own = own.reshape(len(own), -1)
    members = (labels == np.unique(labels)[:, None]) * 1.0
    apart, together = _densities(own, variances, members), _densities(own, variances, np.ones((1, len(own))))
    gains, price = apart - together, (len(members) - 1) * np.log(len(own)) / 2
    # Groups may differ in a few coefficients of many, and pay for those alone.
    paid = np.einsum("ca,cak->k", members, gains) > price
    shares = np.log(members.mean(1, keepdims=True))
    return float(logsumexp(shares + gains[..., paid].sum(2), 0).sum() - price * (paid.sum() + 1))


def _densities(own: np.ndarray, variances: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Log densities [groups, arms, coefficients] of a fitted Gaussian for each group, all with the same scatter.

    `own` and its `variances` are [arms, coefficients], and `members` is [groups, arms].
    """
    tried = variances + _SCATTERS[:, None, None] * own.var(0)
    centres = (members @ (own / tried)) / (members @ (1 / tried))
    best = (np.square(own - members.T @ centres) / tried + np.log(tried)).sum(1).argmin(0)[None, None]
    spread, centres = np.take_along_axis(tried, best, 0)[0], np.take_along_axis(centres, best, 0)[0]
    return -(np.square(own - centres[:, None]) / spread + np.log(spread)) / 2
