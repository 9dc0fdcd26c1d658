"""Least squares with standard errors, for reporting. Features are an encoder's: an intercept, then in [0, 1]."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

_NEGLIGIBLE = 1e-10


class Fit(NamedTuple):
    estimates: np.ndarray  # [contrasts, outputs]
    errors: np.ndarray  # [contrasts, outputs]
    residuals: np.ndarray  # [rows, outputs]


def independent_columns(contexts: np.ndarray) -> np.ndarray:
    """Which features of `contexts` [rows, features] to keep so that none is a combination of others, bool.

    The feature with the highest mean goes first, which makes a category's commonest level its baseline.
    """
    left = contexts.T @ contexts
    sizes, kept = left.diagonal().copy(), np.zeros(len(left), bool)
    for i in [0, *np.argsort(left[0, 1:], kind="stable") + 1]:
        if left[i, i] > _NEGLIGIBLE * sizes[i]:
            kept[i] = True
            left -= np.outer(left[i], left[i] / left[i, i])
    return kept


def regress(contexts: np.ndarray, outcomes: np.ndarray, contrasts: np.ndarray) -> Fit:
    """Estimates and standard errors of `contrasts` @ coefficients; NaN where the rows cannot tell.

    An error is the larger of the classical one and White's (HC1). The first is too small where the noise
    is uneven, and the second where few rows stand behind a coefficient.

    `contexts` [rows, features], `outcomes` [rows, outputs], `contrasts` [contrasts, features].
    """
    values, vectors = np.linalg.eigh(contexts.T @ contexts)
    seen = values > 1e-13 * values[-1]
    inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
    coefficients = inverse @ (contexts.T @ outcomes)
    residuals = outcomes - contexts @ coefficients
    for values in (coefficients, residuals):  # an exact fit should read 0, not 3e-17
        values[np.abs(values) < _NEGLIGIBLE * np.abs(outcomes).max(0)] = 0

    rows, freedom = len(contexts), len(contexts) - seen.sum()
    influence = np.square(contexts @ (inverse @ contrasts.T))  # of each row's noise on each estimate
    squares = np.square(residuals) * (rows / freedom if freedom > 0 else np.nan)
    errors = np.sqrt(np.maximum(np.outer(influence.sum(0), squares.mean(0)), influence.T @ squares))

    unseen = np.linalg.norm(contrasts @ vectors[:, ~seen], axis=1) > 1e-6 * np.linalg.norm(contrasts, axis=1)
    estimates = contrasts @ coefficients
    estimates[unseen] = errors[unseen] = np.nan
    return Fit(estimates, errors, residuals)


def differ_by_arm(residuals: np.ndarray, played: np.ndarray, level: float) -> np.ndarray:
    """Whether an F test finds that the arms' mean residuals differ: [rows, outputs] and [rows] -> bool [outputs]."""
    plays = np.bincount(played)
    between, within = np.count_nonzero(plays) - 1, len(played) - np.count_nonzero(plays)
    if not between or not within:
        return np.zeros(residuals.shape[1], bool)
    means = np.stack([np.bincount(played, column) for column in residuals.T], -1) / plays.clip(min=1)[:, None]
    explained, left = plays @ np.square(means), np.square(residuals - means[played]).sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return fdtrc(between, within, (explained / between) / (left / within)) < level
