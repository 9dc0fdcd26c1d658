"""Least squares with standard errors, for reporting. Features are an encoder's: an intercept, then in [0, 1]."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

from torchbandit.offline.serial import Arma, Timing, fit_noise

_NEGLIGIBLE = 1e-10
_REACH = 8.0  # typical deviations, past which a value is pulled in: 5.4 standard deviations of a Gaussian
_ROWS_PER_TERM = 30  # that a curved model needs
_MOST_CURVED = 20  # features
_REWEIGHTINGS = 8
_MANY_ARMS = 10  # for a standard error clustered by arm


class Fit(NamedTuple):
    estimates: np.ndarray  # [contrasts, outputs]
    errors: np.ndarray  # [contrasts, outputs]


def within(values: np.ndarray, groups: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """`values` [rows, columns] less the weighted mean of each row's group. `groups` [rows] are numbered from 0."""
    weights = np.ones(len(values)) if weights is None else weights
    members = csr_array((weights, (groups, np.arange(len(values)))))
    # Measured from one of its own rows, what is constant in a group comes out as exactly 0.
    rows = np.zeros(members.shape[0], int)
    rows[groups] = np.arange(len(values))
    values = values - values[rows[groups]]
    return values - ((members @ values) / np.bincount(groups, weights).clip(min=1e-300)[:, None])[groups]


def independent_columns(contexts: np.ndarray, played: np.ndarray | None = None) -> np.ndarray:
    """Which features of `contexts` [rows, features] to keep so that none is a combination of others, bool.

    The feature with the highest mean goes first, which makes a category's commonest level its baseline.
    With `played` [rows], each arm has a level of its own, which counts among the others.
    """
    centred = within(contexts, np.zeros(len(contexts), int) if played is None else played)
    left = centred.T @ centred
    sizes, kept = left.diagonal().copy(), np.zeros(len(left), bool)
    kept[0] = played is None
    for i in np.argsort(contexts[:, 1:].sum(0), kind="stable") + 1:
        if left[i, i] > _NEGLIGIBLE * sizes[i]:
            kept[i] = True
            left -= np.outer(left[i], left[i] / left[i, i])
    return kept


def regress(
    contexts: np.ndarray,
    outcomes: np.ndarray,
    contrasts: np.ndarray,
    played: np.ndarray,
    timing: Timing,
    fixed_effects: bool,
) -> Fit:
    """Estimates and standard errors of `contrasts` @ coefficients; NaN where the rows cannot tell.

    An error is the largest of three. The model's, which is the classical one unless the noise persists, is too small
    where the noise is uneven. White's (HC1) is where it persists, or few rows stand behind a coefficient. Arellano's,
    clustered by arm, allows for any noise but takes many arms.

    `contexts` [rows, features], `outcomes` [rows, outputs], `contrasts` [contrasts, features].
    `played` and `timing` are as in `fit_noise`. With `fixed_effects`, `contexts` has no intercept.
    """
    origin, levels = np.zeros((contexts.shape[1], outcomes.shape[1])), 0
    arms, played = np.unique(played, return_inverse=True)
    if not fixed_effects:
        origin[0] = outcomes[0]  # so that a large constant costs no precision
        outcomes = outcomes - origin[0]
    else:
        contexts, outcomes, levels = within(contexts, played), within(outcomes, played), len(arms)
    values, vectors = np.linalg.eigh(contexts.T @ contexts)
    seen = values > 1e-13 * values[-1]
    inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
    coefficients = inverse @ (contexts.T @ outcomes)
    residuals, coefficients = outcomes - contexts @ coefficients, coefficients + origin
    for values in (coefficients, residuals):  # an exact fit should read 0, not 3e-17
        values[np.abs(values) < _NEGLIGIBLE * np.abs(outcomes).max(0)] = 0

    rows, freedom = len(contexts), len(contexts) - seen.sum() - levels
    influence = contexts @ (inverse @ contrasts.T)  # of each row's noise on each estimate
    squares = np.square(residuals) * (rows / freedom if freedom > 0 else np.nan)
    variances = np.maximum(np.outer(np.square(influence).sum(0), squares.mean(0)), np.square(influence).T @ squares)
    groups, slopes = played * fixed_effects, contexts[:, 1 - fixed_effects :]
    for left, variance in zip(residuals.T, variances.T, strict=True):
        if freedom <= 0 or not left.any():
            continue
        if noise := fit_noise(left, _of_size_one(within(slopes, groups)), played, timing, fixed_effects):
            size = np.square(_whitened(left[:, None], noise, groups)).sum() / freedom
            # Persistent noise leaves few independent values. The error is widened as Student's t would have it.
            in_effect = rows**2 / noise.variance_of(np.ones((rows, 1))).item()
            size *= (stdtrit(max(in_effect - 1, 2), 0.975) / ndtri(0.975)) ** 2
            variance[:] = np.maximum(variance, size * noise.variance_of(influence))
        if len(arms) >= _MANY_ARMS:
            by_arm = csr_array((left, (played, np.arange(rows)))) @ influence
            variance[:] = np.maximum(variance, np.square(by_arm).sum(0) * len(arms) / (len(arms) - 1))
    errors = np.sqrt(variances)

    unseen = np.linalg.norm(contrasts @ vectors[:, ~seen], axis=1) > 1e-6 * np.linalg.norm(contrasts, axis=1)
    estimates = contrasts @ coefficients
    estimates[unseen] = errors[unseen] = np.nan
    return Fit(estimates, errors)


class SharedModel:
    """The model of arms that are all alike. No unit and no origin of a feature or an outcome changes what it holds.

    Args:
        features: [rows, features], with no intercept.
        played: [rows], arms numbered from 0 with none left out.
        fixed_effects: whether each arm has a level of its own.

    Attributes:
        directions: [rows, directions], in which arms could differ. First a constant for their level, unless they
            have fixed effects, then each feature that varies: centred, with far values pulled in, and of size 1.
        slopes: [rows, features], those of the directions that are features.
        freedom: the residuals' degrees of freedom.
    """

    def __init__(self, features: np.ndarray, played: np.ndarray, fixed_effects: bool) -> None:
        rows = len(played)
        self._groups = played if fixed_effects else np.zeros(rows, int)
        features = features - np.median(features, 0)
        reach = np.array([_reach(column) for column in features.T])
        tame = features.clip(-reach, reach)
        terms = [tame, features[:, (tame != features).any(0)]]
        # Arms that were played in different contexts would each see another slope of one curve.
        curved = tame[:, ((tame > tame.min(0)) & (tame < tame.max(0))).any(0)]
        if curved.shape[1] <= _MOST_CURVED and rows >= _ROWS_PER_TERM * (tame.shape[1] + 2 * curved.shape[1]):
            terms += [np.square(curved), np.square(curved) * curved]
        self._basis = _orthonormal(_of_size_one(within(np.hstack(terms), self._groups)))
        self.freedom = rows - self._basis.shape[1] - (int(self._groups.max()) + 1)
        self.slopes = _of_size_one(within(tame, self._groups))
        self.directions = self.slopes if fixed_effects else np.column_stack([np.ones(rows), self.slopes])

    def residuals(self, outcome: np.ndarray) -> list[np.ndarray]:
        """Of least squares on `outcome` [rows]; and if some lie far out, also with those pulled in, as by Huber.

        One freak value would hide every difference from the first. The second can miss one that lies in rare values.
        """
        centred = outcome - np.median(outcome)
        plain, reach = self._left_by_fit(centred), _reach(centred)
        if np.abs(plain).max() <= 1e-9 * np.abs(centred).max() + 1e-14 * np.abs(outcome).max():
            return []  # an exact fit leaves only rounding
        if np.abs(plain).max() <= reach:
            return [plain]
        left = self._left_by_fit(centred, reach / np.abs(centred).clip(min=reach))
        for _ in range(_REWEIGHTINGS):
            left = self._left_by_fit(centred, reach / np.abs(left).clip(min=reach))
        return [plain, self._left_by_fit(left.clip(-reach, reach))]

    def whitened(self, residuals: list[np.ndarray], noise: Arma | None) -> tuple[np.ndarray, list[np.ndarray]]:
        """The directions, and each of `residuals` [rows], of generalised least squares under that `noise`."""
        if noise is None:
            return self.directions, residuals
        basis = _orthonormal(_of_size_one(_whitened(self._basis, noise, self._groups)))
        left = _whitened(np.column_stack(residuals), noise, self._groups)
        level = noise.whiten(self.directions[:, : self.directions.shape[1] - self.slopes.shape[1]])
        directions = np.hstack([level, _whitened(self.slopes, noise, self._groups)])
        return _of_size_one(directions), list((left - basis @ (basis.T @ left)).T)

    def variances(self, residuals: np.ndarray) -> np.ndarray:
        """The noise's variance at each row's context, [rows]. It follows the features, as that of a click does."""
        squares = np.square(residuals) * len(residuals) / self.freedom
        return (squares.mean() + self._basis @ (self._basis.T @ squares)).clip(min=squares.mean() / 2)

    def _left_by_fit(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        values = within(values[:, None], self._groups, weights)[:, 0]
        if weights is None:
            return values - self._basis @ (self._basis.T @ values)
        basis = within(self._basis, self._groups, weights)
        weighted = basis.T * weights
        return values - basis @ np.linalg.lstsq(weighted @ basis, weighted @ values, None)[0]


def _whitened(values: np.ndarray, noise: Arma, groups: np.ndarray) -> np.ndarray:
    """`values` [rows, columns] whitened, less what a level for each of `groups` [rows] then explains."""
    level = noise.whiten(np.ones((len(values), 1)))
    return level * within(noise.whiten(values) / level, groups, np.square(level[:, 0]))


def _reach(deviations: np.ndarray) -> float:
    """Zeros do not count as typical, or a rare click would be an outlier."""
    sizes = np.abs(deviations[deviations != 0])
    return _REACH * float(np.median(sizes)) if len(sizes) else 0.0


def _of_size_one(columns: np.ndarray) -> np.ndarray:
    """Those that are not all 0, each with a root mean square of 1."""
    sizes = np.sqrt(np.square(columns).mean(0))
    return columns[:, sizes > 0] / sizes[sizes > 0]


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-9 * len(columns)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
