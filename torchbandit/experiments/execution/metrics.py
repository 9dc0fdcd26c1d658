"""What is measured of each run."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

SIZES = 4  # how many of the largest clusters have their size reported


def clustering_error(labels: Tensor, truth: Tensor) -> Tensor:
    """The share of assigned arms in a wrong cluster, once labels are matched one to one with the truth's.

    This is the paper's epsilon_c, averaged over clusters by their size. Both arguments are [runs, arms];
    the result is [runs], and NaN where no arm is assigned.
    """
    errors = []
    for overlap in _overlaps(labels, truth):
        matched = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
        errors.append(1 - matched / overlap.sum() if overlap.any() else np.nan)
    return torch.tensor(errors, dtype=torch.float64)


def adjusted_rand_index(labels: Tensor, truth: Tensor) -> Tensor:
    """Hubert and Arabie's index of the assigned arms: 1 for the true partition, and 0 on average for a random one.

    Shapes and NaN are as in `clustering_error`.
    """
    indices = []
    for overlap in _overlaps(labels, truth):
        both, found, true, pairs = map(_pairs, (overlap, overlap.sum(1), overlap.sum(0), overlap.sum()))
        room = pairs * (found + true) - 2 * found * true  # 0 only if both put all arms together, or all apart
        index = 2 * (pairs * both - found * true) / room if room else 1.0
        indices.append(index if overlap.any() else np.nan)
    return torch.tensor(indices, dtype=torch.float64)


def describe_clusters(labels: Tensor, truth: Tensor | None) -> dict[str, Tensor]:
    """Figures [runs] on `labels` [runs, arms]: two scores where there is a truth, and else the largest sizes."""
    sizes = labels.new_zeros(len(labels), max(int(labels.max()) + 1, SIZES))
    sizes.scatter_add_(1, labels.clamp(min=0), (labels >= 0).long())
    figures = {"unassigned": (labels < 0).double().mean(1), "clusters": (sizes > 0).sum(1)}
    if truth is not None:
        truth = truth.expand_as(labels)
        scores = {"clustering_error": clustering_error, "adjusted_rand_index": adjusted_rand_index}
        return {name: score(labels, truth) for name, score in scores.items()} | figures
    return figures | {f"cluster_size_{rank}": size for rank, size in enumerate(sizes.topk(SIZES).values.T, 1)}


def not_begun_with(recorded: Iterable[list[str]]) -> set[str]:
    """The figures that the cells of an earlier release lack, given their columns. No later cell of theirs has them."""
    older = any("clustering_error" in columns and "adjusted_rand_index" not in columns for columns in recorded)
    return {"adjusted_rand_index"} if older else set()


def _overlaps(labels: Tensor, truth: Tensor) -> Iterator[np.ndarray]:
    """For each run, how many of the assigned arms each found cluster shares with each true one."""
    for found, true in zip(labels.numpy(), truth.numpy(), strict=True):
        found, true = found[found >= 0], np.unique(true[found >= 0], return_inverse=True)[1]
        width = true.max(initial=0) + 1
        yield np.bincount(found * width + true, minlength=(found.max(initial=0) + 1) * width).reshape(-1, width)


def _pairs(sizes: np.ndarray) -> int:
    """A Python integer, since a product of two such counts can overflow 64 bits."""
    return int((sizes * (sizes - 1) // 2).sum())
