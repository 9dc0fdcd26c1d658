"""Least squares with standard errors, for reporting. Features are an encoder's: an intercept, then in [0, 1]."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

_NEGLIGIBLE = 1e-10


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


def regress(contexts: np.ndarray, outcomes: np.ndarray, contrasts: np.ndarray, played: np.ndarray | None = None) -> Fit:
    """Estimates and standard errors of `contrasts` @ coefficients; NaN where the rows cannot tell.

    An error is the larger of the classical one and White's (HC1). The first is too small where the noise
    is uneven, and the second where few rows stand behind a coefficient.

    `contexts` [rows, features], `outcomes` [rows, outputs], `contrasts` [contrasts, features].
    With `played` [rows], each arm has a level of its own, and `contexts` has no intercept.
    """
    origin, levels = np.zeros((contexts.shape[1], outcomes.shape[1])), 0
    if played is None:
        origin[0] = outcomes[0]  # so that a large constant costs no precision
        outcomes = outcomes - origin[0]
    else:
        contexts, outcomes, levels = within(contexts, played), within(outcomes, played), len(np.unique(played))
    values, vectors = np.linalg.eigh(contexts.T @ contexts)
    seen = values > 1e-13 * values[-1]
    inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
    coefficients = inverse @ (contexts.T @ outcomes)
    residuals, coefficients = outcomes - contexts @ coefficients, coefficients + origin
    for values in (coefficients, residuals):  # an exact fit should read 0, not 3e-17
        values[np.abs(values) < _NEGLIGIBLE * np.abs(outcomes).max(0)] = 0

    rows, freedom = len(contexts), len(contexts) - seen.sum() - levels
    influence = np.square(contexts @ (inverse @ contrasts.T))  # of each row's noise on each estimate
    squares = np.square(residuals) * (rows / freedom if freedom > 0 else np.nan)
    errors = np.sqrt(np.maximum(np.outer(influence.sum(0), squares.mean(0)), influence.T @ squares))

    unseen = np.linalg.norm(contrasts @ vectors[:, ~seen], axis=1) > 1e-6 * np.linalg.norm(contrasts, axis=1)
    estimates = contrasts @ coefficients
    estimates[unseen] = errors[unseen] = np.nan
    return Fit(estimates, errors)
