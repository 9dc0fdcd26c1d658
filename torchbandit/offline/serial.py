"""Noise that carries over from one play of an arm to its next. Rows are sorted by arm, and then by time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize
from scipy.special import chdtri, fdtrc

_STARTS = [(0.05, 0.0), (0.15, 0.0), (0.4, 0.0), (0.7, 0.0), (0.95, 0.0), (0.9, -0.8)]  # of (phi, theta)
_PHIS = np.tanh(np.linspace(0.01, 3, 16))  # of the AR(1) models that are tried
_SLOW, _SLOWEST = 0.9, 0.999  # phi: the most that is allowed with no evidence for it, and with any
_LONGEST_MEMORY = 4  # 1 / (1 - phi), as a multiple of an arm's periods, and of the memory that fits within arms
_FEWEST_VALUES = 5  # independent ones, that a level is left with where arms surely differ
_EVIDENCE, _PLAUSIBLE = 2.7, 9.2  # in deviance: a one-sided test at 5%, and the bound of a 99% confidence region
_MANY_ARMS = 12
_INEXPLICABLE, _NOT_GAUSSIAN = 1e-5, 0.01  # levels of tests
_PLAYS_PER_TERM, _MOST_SLOPES = 4, 4  # of an arm's own regression
_MOST_ROWS, _FEWEST_PLAYS = 30_000, 100  # of a long log, each arm's first plays are enough
_MOST_MEANS = 5000  # that the Shapiro-Wilk test takes

Point = tuple[float, float]  # phi and theta
Phi = float | np.ndarray  # one for all, or one for each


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

    def __init__(self, gaps: np.ndarray, phi: Phi, theta: float) -> None:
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
    that it allows, the one is taken that best fits the residuals as they are, if any does. It allows fewer where there
    are few arms, or no difference could be found among those. `played` [rows] counts from 0.
    """
    gaps, arms = timing.gaps, played[-1] + 1
    first = np.arange(len(played)) - played.searchsorted(played) < max(_MOST_ROWS // arms, _FEWEST_PLAYS)
    first |= not residuals[first].std()
    likelihood = _Likelihood(residuals[first], slopes[first], played[first], gaps[first], fixed_effects)
    tried = {start: likelihood.pooled(*start)[0] for start in _STARTS}
    start, leeway = min(tried, key=tried.__getitem__), min(arms / _MANY_ARMS, 1)
    independent = likelihood.pooled(0.5, -0.5)[0]  # these two cancel
    if independent - tried[start] >= _EVIDENCE:
        phi, theta = _persistence(likelihood, start, gaps[np.isfinite(gaps)].sum() / arms, leeway)
        return Arma(gaps, np.take(phi, played) if np.ndim(phi) else phi, theta)

    # A panel's noise usually persists, and a short one can hide that. With many arms it takes evidence against.
    limit = independent + _EVIDENCE * (2 * leeway - 1)
    if not timing.is_panel or tried[start] >= limit or (not fixed_effects and _are_in_groups(residuals, played)):
        return None
    presumed = likelihood.best_shared(start, limit, _SLOW)
    return presumed and Arma(gaps, *presumed)


def _persistence(likelihood: "_Likelihood", start: Point, periods: float, leeway: float) -> tuple[Phi, float]:
    """Phi, perhaps for each arm, and theta, for noise that clearly persists within arms."""
    slowest = np.clip(np.exp(-1 / (_LONGEST_MEMORY * periods)), _SLOW, _SLOWEST)  # near 1, noise is just a level
    phis, start = _PHIS.clip(max=slowest), _minimum(lambda *point: likelihood.pooled(*point)[0], start, slowest)
    # If no noise explains the arms, a slow one would only hide how they differ.
    quick = phis if likelihood.fixed_effects else phis.clip(max=np.exp(-_FEWEST_VALUES / periods))
    apart, together = np.stack([likelihood.by_arm(phi, 0) for phi in phis], 1)
    fitted, common = likelihood.by_arm(*start)[0].sum(), apart.sum(1).argmin()
    if fitted - apart.min(0).sum() > chdtri(apart.shape[1], 0.01):  # a phi for each arm fits clearly better
        own = phis[np.where(apart < apart.min(0) + _PLAUSIBLE, together, np.inf).argmin(0)]
        return (own if likelihood.explains(own, 0) else quick[apart.argmin(0)]), 0

    limit = likelihood.pooled(*start)[0] + _PLAUSIBLE * leeway
    if apart[common].sum() - fitted < _PLAUSIBLE / 2:  # a theta that adds little leaves phi adrift
        start = phis[common], 0
    slowest = np.clip(1 - (1 - start[0]) / _LONGEST_MEMORY, _SLOW, slowest)
    return likelihood.best_shared(start, limit, slowest) or (quick[common], 0)


def _are_in_groups(residuals: np.ndarray, played: np.ndarray) -> bool:
    """Whether the arms' means are clearly not Gaussian, as they would be if noise had made them."""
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
        self._gaps, self.fixed_effects = gaps, fixed_effects

    def pooled(self, phi: float, theta: float) -> np.ndarray:
        """Of all arms with one variance, [2]."""
        return _deviance(*self._terms(phi, theta).sum(-1))

    def by_arm(self, phi: float, theta: float) -> np.ndarray:
        """Of each arm with a variance of its own, [2, arms]."""
        return _deviance(*self._terms(phi, theta))

    def best_shared(self, start: Point, limit: float, slowest: float) -> Point | None:
        """The noise that best explains equal arms, of those with a deviance within arms up to `limit`, if one does."""

        def constrained(phi: float, theta: float) -> float:
            apart, together = self.pooled(phi, theta)
            return together + len(self._gaps) * max(apart - limit, 0)

        return best if self.explains(*(best := _minimum(constrained, start, slowest))) else None

    def explains(self, phi: Phi, theta: float) -> bool:
        """Whether the arms could be alike under this noise, by an F test in which a noisy arm has its own variance."""
        (apart, together), (left, total), _ = self._terms(phi, theta)
        variances = np.maximum(left / apart.clip(min=1), max(left.sum() / max(apart.sum(), 1), 1e-12))
        spare = max(together.sum() - apart.sum(), 1)
        return bool(fdtrc(spare, apart.sum(), ((total - left) / variances).sum() / spare) >= _INEXPLICABLE)

    def _terms(self, phi: Phi, theta: float) -> np.ndarray:
        """The arguments of `_deviance`, [3, 2, arms]."""
        noise = Arma(self._gaps, np.repeat(phi, self._plays) if np.ndim(phi) else phi, theta)
        white = noise.whiten(self._columns)
        grams = np.stack([np.add.reduceat(white * column[:, None], self._firsts) for column in white.T], 1)
        terms = [np.stack([self._plays, grams[:, -1, -1], np.add.reduceat(noise.log_variances, self._firsts)])]
        for i in range(white.shape[1] - 1):  # Gaussian elimination of the level, and then of each slope
            seen = grams[:, i, i] > 1e-9
            pivot = np.where(seen, grams[:, i, i], 1)
            grams = grams - grams[:, i, :, None] * grams[:, i, None] * (seen / pivot)[:, None, None]
            terms.append(np.stack([terms[-1][0] - seen, grams[:, -1, -1], terms[-1][2] + np.log(pivot)]))
        varies = terms[-1][1] > 1e-9  # an arm with a constant outcome would pass for one with very slow noise
        return np.stack([terms[-1] * varies, terms[int(self.fixed_effects)]], 1)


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
