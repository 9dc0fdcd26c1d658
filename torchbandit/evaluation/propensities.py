"""The chance that each logged arm had, where the log does not say."""

import numpy as np
import torch
from scipy.stats import chi2_contingency
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchbandit.data import Log

_RIDGES = (1e5, 1e3, 100.0, 10.0, 1.0, 0.01)  # the first is nearly a randomised trial, and the last nearly a rule
_MOST_CELLS = 1_000_000  # rows times arms, in a fit
_PAIRED = 13  # features
_BY_LUCK = 1e-4  # the chance of a false alarm


def randomised(log: Log) -> np.ndarray:
    """Each arm's share of the rows, [rows]."""
    return (np.bincount(log.played) / len(log.played))[log.played]


def changes_over_time(log: Log) -> bool:
    """Whether the arms' shares differ between tenths of the log. One that is sorted by arm cannot tell."""
    rows, is_sorted = len(log.played), np.count_nonzero(np.diff(log.played)) < len(log.arms)
    return not is_sorted and _chance(log.played, np.arange(rows) * 10 // rows) < _BY_LUCK


def deciding_features(log: Log) -> list[str]:
    """Those between whose quarters the arms' shares differ."""
    rows = np.random.default_rng(0).permutation(len(log.played))[:100_000]
    return [
        name
        for name, values in zip(log.encoder.names, log.contexts[rows].T, strict=True)
        if _chance(log.played[rows], (4 * values).astype(int).clip(0, 3)) < _BY_LUCK / len(log.encoder.names)
    ]


def _chance(played: np.ndarray, groups: np.ndarray) -> float:
    """Pearson's p-value, on the arms and groups that are large enough for it."""
    table = np.zeros((played.max() + 1, groups.max() + 1))
    np.add.at(table, (played, groups), 1)
    table = table[:, table.sum(0) >= 0.02 * len(played)]
    table = table[table.sum(1) * table.sum(0).min() >= 5 * len(played)]
    table = table[:, table.any(0)]
    return chi2_contingency(table).pvalue if min(table.shape) > 1 else 1.0


def estimated(log: Log, folds: list[np.ndarray]) -> np.ndarray:
    """By a multinomial logistic regression of the arm on the features, fitted without the row's own fold: [rows]."""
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

    def chances(fold: int, ridge: float, limit: int | None = None) -> Tensor:
        others = np.concatenate([rows[: most // len(folds)] for i, rows in enumerate(folds) if i != fold])
        weights, rows = _fitted(terms(others), played[others], arms, ridge), folds[fold][:limit]
        pieces = np.array_split(rows, 1 + len(rows) // most)
        return torch.cat(
            [-cross_entropy(terms(some) @ weights, played[some], reduction="none") for some in pieces]
        ).exp()

    floor = min(0.01, 0.1 / arms)  # a surprise to the model must not get a weight without bound
    ridge = max(_RIDGES, key=lambda ridge: chances(0, ridge, most).clamp(min=floor / 10).log().sum().item())
    found = np.empty(len(played))
    for fold, rows in enumerate(folds):
        found[rows] = chances(fold, ridge).numpy()
    return found.clip(np.minimum(floor, randomised(log)), 1)


@torch.inference_mode(False)
@torch.enable_grad()
def _fitted(features: Tensor, played: Tensor, arms: int, ridge: float) -> Tensor:
    """[features, arms]. Only the first feature, which is 1, is free of the `ridge`."""
    weights = torch.zeros(features.shape[1], arms)
    weights[0] = (played.bincount(minlength=arms) + 0.5).log()
    # In these units the loss curves alike in all directions, however strong the ridge.
    units = torch.full((len(weights), 1), (1 + ridge * arms / len(played)) ** -0.5).index_fill_(0, torch.tensor(0), 1)
    optimiser = torch.optim.LBFGS([weights.requires_grad_()], max_iter=40, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        scaled = weights * units
        penalty = ridge / 2 * scaled[1:].square().sum() - 0.5 * scaled[0].log_softmax(0).sum()
        (total := cross_entropy(features @ scaled, played) + penalty / len(played)).backward()
        return total

    optimiser.step(loss)
    return weights.detach() * units
