"""One regression for a set of arms, and what it leaves unexplained."""

import numpy as np

from torchbandit.offline.regression import within

_REACH = 8.0  # typical deviations, past which a value is pulled in: 5.4 standard deviations of a Gaussian
_ROWS_PER_TERM = 30  # that a curved model needs
_MOST_CURVED = 20  # features
_REWEIGHTINGS = 8


class SharedModel:
    """The model of arms that are all alike. No unit and no origin of a feature or an outcome changes what it holds.

    Args:
        features: [rows, features], with no intercept.
        played: [rows], arms numbered from 0 with none left out.
        fixed_effects: whether each arm has a level of its own.

    Attributes:
        directions: [rows, directions], in which arms could differ. First a constant for their level, unless they
            have fixed effects, then each feature that varies: centred, with far values pulled in, and of size 1.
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
        slopes = _of_size_one(within(tame, self._groups))
        self.directions = slopes if fixed_effects else np.column_stack([np.ones(rows), slopes])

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
