"""The chance that each logged arm had: from a column, from the arms' shares, or from a model."""

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchbandit.data import Log
from torchbandit.data.column import Column, matches
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.errors import InputError
from torchbandit.evaluation.design import resampled
from torchbandit.evaluation.epochs import Epochs

_RIDGES = (1e5, 1e3, 100.0, 10.0, 1.0, 0.01)  # the first is nearly a randomised trial, and the last nearly a rule
_MOST_CELLS = 1_000_000  # rows times arms, in a fit
_PAIRED = 13  # features
_LEAST = 1e-12
_CLEARLY = 3.5  # standard errors
_BENEFIT_OF_DOUBT = 5  # in log odds, for a column's holding what its heading says
_VAGUE = 0.15  # a standard error behind which any misfit could hide
_SLIGHT = 0.02  # of a sum of weights, since people round a third to 0.33


def written(column: Column) -> np.ndarray:
    """The column's chances, [rows]."""
    share = "write it as a share, such as 0.25 for 25%"
    if column.filled().is_text:
        column.refuse(matches(column.cells, ".*%"), f"is a percentage; {share}")
    values = to_numbers(column)
    column.refuse(np.isnan(values), "is not a number, and a propensity cannot be missing")
    column.refuse(values > 1 + 1e-6, f"is above 1, which no chance is. If it is a percentage, {share}")
    column.refuse(values < _LEAST, "is not above 0, and yet the arm was played. It may have been rounded")
    return values.clip(max=1)


def recognised(column: Column, played: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The column as chances [rows] that the arms `played` bear out. It may have per cents, inverses or logarithms."""
    values = to_numbers(column) if looks_numeric(column) else np.zeros(1)
    with np.errstate(all="ignore"):
        readings = values, values / 100, 1 / values, np.exp(values)
    for chances in readings:
        if _LEAST <= chances.min() < chances.max() <= 1 and _misfit(chances, played, weights) <= _CLEARLY:
            return chances
    return None


def are_by_arm(chances: np.ndarray, played: np.ndarray) -> bool:
    """Whether each arm has one chance in all its rows."""
    return np.allclose(chances, (np.bincount(played, chances) / np.bincount(played))[played])


def logged(
    column: Column, values: np.ndarray, log: Log, weights: np.ndarray, draws: np.ndarray, is_a_history: bool
) -> tuple[np.ndarray, list[str]]:
    """The logged arms' chances [rows] from a column's `values`, and a sentence if they are not as written.

    Uplift tools write the chance of treatment in every row, also in the untreated ones. The rows `draws` tell.
    A deployment's history lacks the rounds with no play, so its chances are too small for the rows that it has.
    """
    played, weights = log.played[draws], weights[draws]
    if (treated := _treated(values[draws], played, weights)) is not None:
        said = f"The column {column.heading!r} is read as the chance of {log.arms[treated]!r} in every row."
        return _of_logged_arms(values, log.played, treated), [said]
    # Where the log had a choice two arms had a chance, so the inverse of the logged one is 2 or more on average.
    own, weighted = values[draws], weights * (values[draws] < 1)
    error = np.sqrt(weighted**2 @ (1 / (own * (1 - own)).clip(min=_LEAST) - 4).clip(0, 1 / _SLIGHT))
    if weighted @ (2 - 1 / own) > max(_CLEARLY * error, _SLIGHT * weights.sum()):
        raise InputError(
            f"{column}: these propensities are too large, since arms that compete cannot all be so likely. Each must "
            "be the chance of the arm in its row. If you lack those, list the column under ignore"
        )
    totals, errors = _totals(own, played, weights)
    factors = np.where(totals - 1 > np.maximum(_CLEARLY * errors, _SLIGHT), totals, 1.0)
    excess = f"an arm has {factors.max():.2f} times as many plays as its propensities allow"
    if factors.max() > 1 and not (is_a_history or are_by_arm(values, log.played)):
        raise InputError(
            f"{column}: {excess}. If it is a score and no propensity, list it under numbers. If some arms' rows were "
            "removed, list it under ignore, and the propensities are estimated"
        )
    said = f"Some rounds seem to be missing, such as those with no play: {excess}. So those are scaled up."
    return (values * factors[log.played]).clip(max=1), [said] * bool(factors.max() > 1)


def _treated(values: np.ndarray, played: np.ndarray, weights: np.ndarray) -> int | None:
    """The arm of two whose chances `values` are, if that explains the plays better than the usual reading."""
    if played.max() != 1:
        return None
    readings = [_of_logged_arms(values, played, arm) for arm in (0, 1)]
    gains = np.array([_log_likelihood(chances, played) for chances in readings]) - _log_likelihood(values, played)
    arm = int(np.argmax(gains))
    return arm if gains[arm] > _BENEFIT_OF_DOUBT and _misfit(readings[arm], played, weights) <= _CLEARLY else None


def _log_likelihood(chances: np.ndarray, played: np.ndarray) -> float:
    """Of two arms' plays, and of which arm was the favourite, among rows with like odds."""
    odds, favourites = abs(chances - 0.5).round(9), played ^ (chances < 0.5)
    kinds = np.quantile(odds, np.arange(1, 8) / 8).searchsorted(odds)
    counts = np.bincount(2 * kinds + favourites, minlength=16).reshape(-1, 2)
    return float(np.log(chances).sum() + xlogy(counts, counts).sum() - xlogy(counts.sum(1), counts.sum(1)).sum())


def _of_logged_arms(values: np.ndarray, played: np.ndarray, treated: int) -> np.ndarray:
    return np.where(played == treated, values, 1 - values).clip(min=_LEAST)


def _misfit(chances: np.ndarray, played: np.ndarray, weights: np.ndarray) -> float:
    """In standard errors, how far each arm's inverse chances are from adding up to the rounds."""
    totals, errors = _totals(chances, played, weights)
    if errors.max() > _VAGUE:
        return np.inf
    gaps = totals - 1
    if len(totals) == 2 and chances.max() < 1:  # the two errors nearly cancel, so their sum is a sharper test
        error = np.sqrt(weights**2 @ (1 / (chances * (1 - chances)) - 4).clip(min=0)) / weights.sum()
        gaps, errors = np.append(gaps, gaps.sum()), np.append(errors, error)
    return float((abs(gaps) / errors.clip(min=_SLIGHT / _CLEARLY)).max())


def _totals(chances: np.ndarray, played: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's sum of inverse chances over the rounds, which should be 1, and its standard error: both [arms]."""
    inverses = weights / weights.sum() / chances
    return np.bincount(played, inverses), np.sqrt(np.bincount(played, inverses**2 * (1 - chances)))


def randomised(played: np.ndarray, weights: np.ndarray, epochs: Epochs) -> np.ndarray:
    """Each arm's share of its epoch, [rows]."""
    return epochs.shares(played, weights)[epochs.numbers, played].clip(min=_LEAST)


def estimated(log: Log, weights: np.ndarray, epochs: Epochs, folds: list[np.ndarray]) -> np.ndarray:
    """By a multinomial logistic regression on the features, fitted without the row's own fold: [rows].

    It starts from the arms' shares of each epoch.
    """
    shares, samples = epochs.shares(log.played, weights), [resampled(rows, weights) for rows in folds]
    offsets = torch.from_numpy(shares + 0.5 / len(weights)).log().float()
    features, played = torch.from_numpy(log.contexts).float(), torch.from_numpy(log.played)
    features = (features - features.mean(0)) / features.std(0).clamp(min=0.1)
    features[:, 0], arms = 1, len(log.arms)
    # Rules often turn on a range or on two conditions, so pairs are multiplied, or with many features only squares.
    width = features.shape[1]
    pairs = torch.triu_indices(width, width)
    pairs = pairs[:, (width <= _PAIRED) | (pairs[0] == 0) | (pairs[0] == pairs[1])]

    def terms(rows: np.ndarray) -> Tensor:
        return features[rows][:, pairs[0]] * features[rows][:, pairs[1]]

    most = max(_MOST_CELLS // arms, 100 * arms)

    def chances(fold: int, rows: np.ndarray, ridge: float) -> Tensor:
        others = np.concatenate([rows[: most // len(folds)] for i, rows in enumerate(samples) if i != fold])
        slopes = _fitted(terms(others), offsets[epochs.numbers[others]], played[others], ridge)
        found = torch.empty(len(rows))
        for start in range(0, len(rows), most):
            logits = terms(some := rows[start : start + most]) @ slopes + offsets[epochs.numbers[some]]
            found[start : start + most] = -cross_entropy(logits, played[some], reduction="none")
        return found.exp()

    floor = min(0.01, 0.1 / arms)  # a surprise to the model must not get a weight without bound
    ridge = max(
        _RIDGES, key=lambda ridge: chances(0, samples[0][:most], ridge).clamp(min=floor / 10).log().sum().item()
    )
    found = np.empty(len(played))
    for fold, rows in enumerate(folds):
        found[rows] = chances(fold, rows, ridge).numpy()
    return found.clip(np.minimum(floor, randomised(log.played, weights, epochs)), 1)


@torch.inference_mode(False)
@torch.enable_grad()
def _fitted(features: Tensor, offsets: Tensor, played: Tensor, ridge: float) -> Tensor:
    """[features, arms]. Only the first feature, which is 1, is free of the `ridge`."""
    weights = torch.zeros(features.shape[1], arms := offsets.shape[1])
    # In these units the loss curves alike in all directions, however strong the ridge.
    units = torch.full((len(weights), 1), (1 + ridge * arms / len(played)) ** -0.5).index_fill_(0, torch.tensor(0), 1)
    optimiser = torch.optim.LBFGS([weights.requires_grad_()], max_iter=40, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        scaled = weights * units
        penalty = ridge / 2 * scaled[1:].square().sum() - 0.5 * scaled[0].log_softmax(0).sum()
        (total := cross_entropy(features @ scaled + offsets, played) + penalty / len(played)).backward()
        return total

    optimiser.step(loss)
    return weights.detach() * units
