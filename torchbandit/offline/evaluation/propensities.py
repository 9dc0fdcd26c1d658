"""The chance that each logged arm had, where the log does not say."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchbandit.data import Log

_RIDGES = (1e5, 1e3, 100.0, 10.0, 1.0, 0.01)  # the first is nearly a randomised trial, and the last nearly a rule
_MOST_CELLS = 1_000_000  # rows times arms, in a fit


def randomised(log: Log) -> np.ndarray:
    """Each arm's share of the rows, [rows]."""
    return (np.bincount(log.played) / len(log.played))[log.played]


def estimated(log: Log, folds: list[np.ndarray]) -> np.ndarray:
    """By a multinomial logistic regression of the arm on the features, fitted without the row's own fold: [rows]."""
    features, played = torch.from_numpy(log.contexts).float(), torch.from_numpy(log.played)
    features = (features - features.mean(0)) / features.std(0).clamp(min=0.1)
    features[:, 0], arms = 1, len(log.arms)
    most = max(_MOST_CELLS // arms, 100 * arms)

    def chances(fold: int, ridge: float, limit: int | None = None) -> Tensor:
        others = np.concatenate([rows[: most // len(folds)] for i, rows in enumerate(folds) if i != fold])
        weights, rows = _fitted(features[others], played[others], arms, ridge), folds[fold][:limit]
        pieces = zip(features[rows].split(most), played[rows].split(most), strict=True)
        return torch.cat([-cross_entropy(some @ weights, arm, reduction="none") for some, arm in pieces]).exp()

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
