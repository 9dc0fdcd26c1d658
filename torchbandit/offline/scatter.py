"""Whether arms that differ fall into groups, or scatter around one centre."""

import numpy as np
from scipy.special import logsumexp

from torchbandit.core.statistics import Statistics

_SCATTERS = np.array([0, *np.geomspace(1e-6, 1, 40)])  # the variances to try, as shares of the arms' whole variance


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
