"""How a log's rows were sampled, and so how much a total over them could vary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import chdtri, stdtrit

FEWEST_UNITS = 3  # a model is fitted without two folds
_LONG = 200_000  # rows, from which three folds lose little to five
_STRETCHES = 4096  # of time, that the rows are summed into
_TESTED, _USED = (400, 100, 40, 12), (40, 12)  # counts of slow cosines
_BY_LUCK = 0.005
_MOST_COPIES, _MOST_RESAMPLED = 10, 500_000


@dataclass(frozen=True, eq=False)
class Design:
    """
    Attributes:
        weights: [rows], how many rounds each row stands for.
        units: [rows], from 0, the customer or the like that each belongs to. None if all are independent.
        sticky: whether a unit's rows tend to share one draw of the arm.
        orders: each [rows], the rows in an order that may be that of time.
        dated: whether any of those comes from a column. The file's own order may just follow the units.
    """

    weights: np.ndarray
    units: np.ndarray | None = None
    sticky: bool = False
    orders: tuple[np.ndarray, ...] = ()
    dated: bool = False

    @cached_property
    def rounds(self) -> float:
        return float(self.weights.sum())

    def draws(self, played: np.ndarray) -> np.ndarray:
        """Rows whose arms were drawn independently: one of each unit that keeps its arm, and one of every arm."""
        if self.units is None or not self.sticky:
            return np.arange(len(played))
        rows = np.random.default_rng(0).permutation(len(played))
        return np.union1d(*(rows[np.unique(groups[rows], return_index=True)[1]] for groups in (self.units, played)))

    def folds(self, seed: int) -> list[np.ndarray]:
        """Each fold's rows, in random order. A unit stays whole, or a model could learn its luck."""
        random, count = np.random.default_rng(seed), 5 if len(self.weights) < _LONG else 3
        rows = random.permutation(len(self.weights))
        if self.units is None:
            return np.array_split(rows, count)
        folds = random.permutation(self.units.max() + 1)[self.units[rows]] % count
        return [rows[folds == fold] for fold in np.unique(folds)]

    def margin(self, terms: np.ndarray, noise: np.ndarray, leverage: np.ndarray, freedom: float) -> float:
        """Half the 95% interval of the weighted sum of `terms`. Dependence between rows can only widen it.

        Args:
            terms: [rows].
            noise: [rows], the part of the terms that no model predicts.
            leverage: [rows], the factor on each row's outcome in its term.
            freedom: the degrees of freedom if the rows are independent.
        """
        centred = self._centred(terms)
        independent = squared = _squared_margin(_variance_of_sum(centred), freedom)
        if self.units is not None:
            sizes = np.bincount(self.units, self.weights * abs(leverage)) ** 2
            units = sizes.sum() ** 2 / (sizes @ sizes or 1)  # Satterthwaite's count: a few may carry all the weight
            squared = max(squared, _squared_margin(self.clustered_variance(terms), min(freedom, units - 1)))
        serial = max((_serial_excess(self._centred(noise)[order]) for order in self.orders), default=0.0)
        return float(np.sqrt(squared + serial if self.dated else max(squared, independent + serial)))

    def clustered_variance(self, terms: np.ndarray) -> float:
        """Of the weighted sum of `terms` [rows], with each unit as one observation."""
        centred = self._centred(terms)
        return _variance_of_sum(centred if self.units is None else np.bincount(self.units, centred))

    def _centred(self, terms: np.ndarray) -> np.ndarray:
        return self.weights * (terms - self.weights @ terms / self.rounds)


def resampled(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`rows`, in random order, each repeated in proportion to its entry in `weights`. Any estimator can fit those."""
    own = weights[rows]
    if own.min() == own.max():
        return rows
    lightest = np.quantile(own[own > 0], 0.1)
    size = min(own.sum() / lightest, _MOST_COPIES * len(rows), max(len(rows), _MOST_RESAMPLED))
    copies = np.diff(np.rint(own.cumsum() * (size / own.sum())), prepend=0).astype(int)
    return np.random.default_rng(0).permutation(rows.repeat(copies))


def _serial_excess(noise: np.ndarray) -> float:
    """What serial correlation in `noise` [rows] adds to a squared margin, by the equal-weighted cosine estimator."""
    sums = np.add.reduceat(noise, np.unique(np.arange(_STRETCHES) * len(noise) // _STRETCHES))
    powers, white = len(sums) * dct(sums, norm="ortho")[1:] ** 2, noise @ noise
    tested = [count for count in _TESTED if count <= len(powers) / 2]
    if not any(powers[:count].sum() > white * chdtri(count, _BY_LUCK) for count in tested):
        return 0.0
    squared = max(_squared_margin(powers[:count].mean(), count) for count in _USED if count in tested)
    return max(squared - _squared_margin(white, np.inf), 0.0)


def _variance_of_sum(centred: np.ndarray) -> float:
    return float(centred @ centred) * len(centred) / max(len(centred) - 1, 1)


def _squared_margin(variance: float, freedom: float) -> float:
    return float(stdtrit(max(freedom, 2), 0.975) ** 2 * variance)
