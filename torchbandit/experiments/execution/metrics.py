"""What is measured of each run."""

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
    for found, true in zip(labels.numpy(), truth.numpy(), strict=True):
        found, true = found[found >= 0], np.unique(true[found >= 0], return_inverse=True)[1]
        width = true.max(initial=0) + 1
        overlap = np.bincount(found * width + true, minlength=(found.max(initial=0) + 1) * width).reshape(-1, width)
        matched = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
        errors.append(1 - matched / len(found) if len(found) else np.nan)
    return torch.tensor(errors, dtype=torch.float64)


def describe_clusters(labels: Tensor, truth: Tensor | None) -> dict[str, Tensor]:
    """Figures [runs] on `labels` [runs, arms]: the error where there is a truth, and else the largest sizes."""
    sizes = labels.new_zeros(len(labels), max(int(labels.max()) + 1, SIZES))
    sizes.scatter_add_(1, labels.clamp(min=0), (labels >= 0).long())
    figures = {"unassigned": (labels < 0).double().mean(1), "clusters": (sizes > 0).sum(1)}
    if truth is not None:
        return {"clustering_error": clustering_error(labels, truth.expand_as(labels))} | figures
    return figures | {f"cluster_size_{rank}": size for rank, size in enumerate(sizes.topk(SIZES).values.T, 1)}
