"""A score test of whether some arms share one regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from torchbandit.offline.regression import SharedModel
from torchbandit.offline.serial import Timing, fit_noise

LEVEL = 0.001  # the chance of calling equal arms different
_HINT = 0.01  # once arms are known to differ, a direction with a p-value below this is one to cluster on


@dataclass(frozen=True)
class Differences:
    """The evidence that some arms differ, and where.

    Attributes:
        p_values: [outputs], each corrected for every test that was made, of any outcome.
        contexts: [rows, directions], those directions of the `SharedModel` in which the arms seem to differ.
        residuals: [rows, outcomes], of size 1, for the outcomes in which they seem to.
    """

    p_values: np.ndarray
    contexts: np.ndarray
    residuals: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """Whether the arms differ in each outcome, bool [outputs]."""
        return self.p_values < LEVEL


def differences(
    features: np.ndarray, outcomes: np.ndarray, played: np.ndarray, timing: Timing, fixed_effects: bool
) -> Differences:
    """Test the arms `played` [rows] on `features` [rows, features] and `outcomes` [rows, outputs].

    An arm's score is the sum of direction x residual over its plays. Its variance is taken as the larger of what
    the shared model predicts and the arm's own sum of squares. The first alone would make an arm with one lucky
    click or one freak value stand out, and the second alone an arm with no clicks.

    An outcome whose noise persists is whitened first.
    """
    arms, played = np.unique(played, return_inverse=True)
    p_values, hinted, residuals, noises = np.ones(outcomes.shape[1]), [], [], {}
    if len(arms) > 1 and (model := SharedModel(features, played, fixed_effects)).freedom > 0 and model.directions.size:
        rows = np.split(np.argsort(played, kind="stable"), np.bincount(played).cumsum()[:-1])
        for i, outcome in enumerate(outcomes.T):
            if not (versions := model.residuals(outcome)):
                continue
            noise = fit_noise(versions[-1], model.slopes, played, timing, fixed_effects)
            directions, white = model.whitened(versions, noise)
            tests = [_tests(directions, left, model.variances(left), rows, fixed_effects) for left in white]
            # Where both show a difference, the version with far values pulled in places the arms better.
            best = -1 if tests[-1].min() < max(tests[0].min(), LEVEL / tests[0].size) else 0
            p_values[i] = min(1.0, np.min(tests) * np.size(tests) * len(p_values))
            if tests[best].min() < _HINT:
                single = tests[best].min(0)[: model.directions.shape[1]] < _HINT
                hinted.append(single | ~single.any())
                residuals.append(versions[best])
                noises[p_values[i]] = noise
    if not hinted:
        return Differences(p_values, features[:, :0], outcomes[:, :0])
    kept = np.any(hinted, 0)
    kept[0] |= not fixed_effects
    # Outcomes share their contexts when arms are cut, so the one that differs most whitens them all.
    directions, residuals = model.whitened(residuals, noises[min(noises)])
    return Differences(p_values, directions[:, kept], np.column_stack([left / left.std() for left in residuals]))


def _tests(
    directions: np.ndarray, residuals: np.ndarray, variances: np.ndarray, rows: list[np.ndarray], fixed_effects: bool
) -> np.ndarray:
    """P-values [2, directions + 1], for each direction and then all together: over all arms, and of the oddest arm."""
    arms = [(directions[own], residuals[own], variances[own]) for own in rows]
    statistics, freedom = map(np.array, zip(*(_chi_squares(*arm) for arm in arms), strict=True))
    statistics[:, :-1] = np.maximum(statistics[:, :-1], _by_student(arms, 1 + fixed_effects))
    # The shared model took one arm's worth of freedom.
    overall = chdtrc((freedom.sum(0) - freedom.max(0)).clip(min=1), statistics.sum(0))
    oddest = chdtrc(freedom.clip(min=1), statistics).min(0) * len(rows)
    return np.stack([overall, oddest])


def _chi_squares(along: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One arm's statistics and their degrees of freedom, both [directions + 1]. `along` is [plays, directions]."""
    score = residuals @ along
    shared, alone = (along.T * variances) @ along, (along.T * np.square(residuals)) @ along
    single = np.maximum(shared.diagonal(), alone.diagonal())
    # On axes where both matrices are diagonal, the larger can be taken axis by axis.
    values, vectors = np.linalg.eigh(shared)
    seen = values > 1e-9 * values[-1]
    white = vectors[:, seen] / np.sqrt(values[seen])
    ratios, axes = np.linalg.eigh(white.T @ alone @ white)
    joint = (np.square(score @ white @ axes) / ratios.clip(min=1)).sum()
    return np.append(_ratio(np.square(score), single), joint), np.append(single > 0, seen.sum())


def _by_student(arms: list[tuple[np.ndarray, np.ndarray, np.ndarray]], fitted: int) -> np.ndarray:
    """Statistics [arms, directions] that can show a large difference in few plays, from `_chi_squares`'s arguments.

    Those cannot, since the difference itself counts as noise there. Here the noise is what an arm's other plays fail
    to predict of each play, and Student's t allows for how few they are, less the `fitted` coefficients. It is
    returned as a chi-square.
    """
    sums = []
    for along, residuals, variances in arms:
        weights, products = np.square(along), along * residuals[:, None]
        size, score = weights.sum(0), products.sum(0)
        misses = np.square(residuals[:, None] - along * _ratio(score - products, size - weights))
        plays = _ratio(np.square(size), np.square(weights).sum(0))  # in effect: one far context counts as one play
        sums.append([score, variances @ weights, (weights * misses).sum(0), misses.sum(0), plays])
    score, shared, alone, misses, plays = np.array(sums).transpose(1, 0, 2)
    residuals = np.concatenate([arm[1] for arm in arms])
    # One imagined play keeps the noise above 0 where a few rewards of 0 or 1 happen to agree.
    share = misses.sum(0) / np.square(residuals).sum() + 1 / len(residuals)
    t = np.sqrt(_ratio(np.square(score), np.maximum(shared * share, alone)))
    freedom = plays - fitted
    return np.where(freedom > 0.5, np.square(ndtri(stdtr(freedom.clip(min=0.5), -t).clip(min=1e-300))), 0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)
