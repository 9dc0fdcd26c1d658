"""Noise that carries over from one play of an arm to its next. Rows are sorted by arm, and then by time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize
from scipy.special import chdtri

_STARTS = [(0.05, 0.0), (0.15, 0.0), (0.4, 0.0), (0.7, 0.0), (0.95, 0.0), (0.9, -0.8)]  # of (phi, theta)
_SLOWEST, _SLOWEST_UNSEEN = 0.999, 0.9  # phi. As it nears 1, noise and an arm's level become the same thing
_PHIS = np.tanh(np.linspace(0.01, 3, 16))  # that an arm may have of its own
_EVIDENCE = 2.7  # the fall in deviance that shows serial correlation: a one-sided test at 5%
_PLAUSIBLE = 9.2  # the rise in deviance that bounds a 99% confidence region
_MANY_ARMS = 6  # in a panel of so many, a model with persistence need only fit as well as one without
_PLAYS_PER_TERM = 4  # of an arm's own regression
_MOST_ROWS, _FEWEST_PLAYS = 30_000, 100  # of a long log, each arm's first plays are enough
_MOST_SLOPES = 4
_NOT_GAUSSIAN, _MOST_MEANS = 0.01, 5000  # the level of the Shapiro-Wilk test, and the most values that it takes

Point = tuple[float, float]  # phi and theta


class Timing(NamedTuple):
    gaps: np.ndarray  # [rows], periods since the arm's previous play; infinite at its first
    is_panel: bool  # whether the arms are seen in the same periods, as firms are in the same years

    def of(self, rows: np.ndarray) -> "Timing":
        return self._replace(gaps=self.gaps[rows])


class Arma:
    """The correlations of e[t] = phi e[t - 1] + u[t] + theta u[t - 1], seen `gaps` [rows] periods after the last row.

    A gap is a whole number, or infinite at an arm's first play. `phi` may differ by arm, as [rows]. The differences
    e[t] - phi^gap e[t - gap] have a tridiagonal covariance, so everything here takes linear time.

    Attributes:
        log_variances: [rows], of each row's noise given the earlier rows'. They sum to the log determinant.
    """

    def __init__(self, gaps: np.ndarray, phi: float | np.ndarray, theta: float) -> None:
        lag_one = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
        self._carried, nugget = phi**gaps, 1 - lag_one / phi
        bands = [1 + (2 * nugget - 1) * self._carried**2, -nugget * np.roll(self._carried, -1)]
        self._factor = cholesky_banded(bands, lower=True, check_finite=False)
        self.log_variances = 2 * np.log(self._factor[0])

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """`values` [rows, columns] under the linear map that makes the noise independent, and keeps its variance."""
        differences = values - self._carried[:, None] * np.roll(values, 1, 0)
        return dtbtrs(self._factor, differences, uplo="L")[0] if values.size else values

    def variance_of(self, weights: np.ndarray) -> np.ndarray:
        """The variance [columns] of sums of the noise with `weights` [rows, columns], if its own is 1."""
        differencing = np.stack([np.ones(len(weights)), -np.roll(self._carried, -1)])
        sums = dtbtrs(differencing, weights, uplo="L", trans="T")[0]
        return np.square(self._factor[0, :, None] * sums + self._factor[1, :, None] * np.roll(sums, -1, 0)).sum(0)


def fit_noise(
    residuals: np.ndarray, slopes: np.ndarray, played: np.ndarray, timing: Timing, fixed_effects: bool
) -> Arma | None:
    """The serial correlation in the `residuals` [rows] of a regression that arms share, or None if they show none.

    Arms that differ leave residuals that look persistent. So the evidence comes from what is left when each arm has
    its own level and its own `slopes` [rows, features]. That says little about slow movements, so among the models
    that it allows, the one is taken that best fits the residuals as they are. `played` [rows] counts from 0.

    A panel's noise usually persists, and a short one can hide that. So the more arms it has, the less evidence is
    asked for, until it takes evidence against. That is so unless the arms' means fall into groups, as no noise does.
    """
    gaps = timing.gaps
    first = np.arange(len(played)) - played.searchsorted(played) < max(_MOST_ROWS // (played[-1] + 1), _FEWEST_PLAYS)
    first |= not residuals[first].std()
    likelihood = _Likelihood(residuals[first], slopes[first], played[first], gaps[first], fixed_effects)
    tried = {start: likelihood.pooled(*start)[0] for start in _STARTS}
    start = min(tried, key=tried.__getitem__)
    independent = likelihood.pooled(0.5, -0.5)[0]  # these two cancel
    is_seen = independent - tried[start] >= _EVIDENCE
    presumed = independent + _EVIDENCE * min((played[-1] + 1) / _MANY_ARMS - 1, 1)
    is_presumed = timing.is_panel and tried[start] < presumed
    if not (is_seen or (is_presumed and (fixed_effects or not _are_in_groups(residuals, played)))):
        return None
    slowest = _SLOWEST if is_seen else _SLOWEST_UNSEEN
    start = _minimum(lambda phi, theta: likelihood.pooled(phi, theta)[0], start, slowest)
    limit = likelihood.pooled(*start)[0] + _PLAUSIBLE if is_seen else presumed

    def constrained(phi: float, theta: float) -> float:
        apart, together = likelihood.pooled(phi, theta)
        return together + len(played) * max(apart - limit, 0)

    # If a phi for each arm fits clearly better, each gets its own by the same rule.
    apart, together = np.stack([likelihood.by_arm(phi, 0) for phi in _PHIS], 1)
    if (likelihood.by_arm(*start)[0] - apart.min(0)).sum() > chdtri(apart.shape[1], 0.01):
        phis = _PHIS[np.where(apart < apart.min(0) + _PLAUSIBLE, together, np.inf).argmin(0)]
        return Arma(gaps, phis[played], 0)
    return Arma(gaps, *_minimum(constrained, start, slowest))


def _are_in_groups(residuals: np.ndarray, played: np.ndarray) -> bool:
    """Whether the arms' means are clearly not Gaussian, by the Shapiro-Wilk test."""
    from scipy.stats import shapiro  # slow to import

    means = (np.bincount(played, residuals) / np.bincount(played))[:_MOST_MEANS]
    return len(means) > 2 and bool(np.ptp(means) and shapiro(means / np.ptp(means)).pvalue < _NOT_GAUSSIAN)


class _Likelihood:
    """Deviances by restricted maximum likelihood (REML). The plain one understates persistence in a short panel.

    Each comes twice: with a regression for each arm, and with the one that they share. Arguments are `fit_noise`'s.
    """

    def __init__(
        self, residuals: np.ndarray, slopes: np.ndarray, played: np.ndarray, gaps: np.ndarray, fixed_effects: bool
    ) -> None:
        _, self._firsts, self._plays = np.unique(played, return_index=True, return_counts=True)
        # Only a feature that persists can pass its persistence on, and each costs an arm a degree of freedom.
        smoothest = np.argsort(np.square(np.diff(slopes, axis=0)).sum(0) / np.square(slopes).sum(0).clip(min=1e-300))
        count = np.clip(int(self._plays.mean()) // _PLAYS_PER_TERM - 1, 0, _MOST_SLOPES)
        self._columns = np.column_stack(
            [np.ones(len(played)), slopes[:, smoothest[:count]], residuals / residuals.std()]
        )
        self._gaps, self._fixed_effects = gaps, fixed_effects

    def pooled(self, phi: float, theta: float) -> np.ndarray:
        """Of all arms with one variance, [2]."""
        return _deviance(*self._terms(phi, theta).sum(-1))

    def by_arm(self, phi: float, theta: float) -> np.ndarray:
        """Of each arm with a variance of its own, [2, arms]."""
        return _deviance(*self._terms(phi, theta))

    def _terms(self, phi: float, theta: float) -> np.ndarray:
        """The arguments of `_deviance`, [3, 2, arms]."""
        noise = Arma(self._gaps, phi, theta)
        white = noise.whiten(self._columns)
        grams = np.stack([np.add.reduceat(white * column[:, None], self._firsts) for column in white.T], 1)
        terms = [np.stack([self._plays, grams[:, -1, -1], np.add.reduceat(noise.log_variances, self._firsts)])]
        for i in range(white.shape[1] - 1):  # Gaussian elimination of the level, and then of each slope
            seen = grams[:, i, i] > 1e-9
            pivot = np.where(seen, grams[:, i, i], 1)
            grams = grams - grams[:, i, :, None] * grams[:, i, None] * (seen / pivot)[:, None, None]
            terms.append(np.stack([terms[-1][0] - seen, grams[:, -1, -1], terms[-1][2] + np.log(pivot)]))
        return np.stack([terms[-1], terms[int(self._fixed_effects)]], 1)


def _deviance(freedom: np.ndarray, squares: np.ndarray, log_determinant: np.ndarray) -> np.ndarray:
    """Minus twice a Gaussian log likelihood at its best variance, up to a constant."""
    return freedom * np.log(squares.clip(min=1e-12)) + log_determinant


def _minimum(deviance: Callable[[float, float], float], start: Point, slowest: float) -> Point:
    """The best phi and theta. The search is on Fisher's z, since small steps matter near 1."""
    bounds = np.arctanh([(0.01, slowest), (-0.99, 0.9)])
    first = np.arctanh(start).clip(*bounds.T)
    options = {"initial_simplex": first + 0.3 * np.eye(3, 2), "xatol": 0.02, "fatol": 0.05}
    found = minimize(lambda z: deviance(*np.tanh(z)), first, method="Nelder-Mead", bounds=bounds, options=options)
    return tuple(np.tanh(found.x))
