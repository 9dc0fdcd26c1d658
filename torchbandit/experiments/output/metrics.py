"""What is measured of each run: its clusters, and what a user's parts, agent and callbacks measure themselves."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.roles import ROLES

SIZES = 4  # how many of the largest clusters have their size reported
_OWNERS = (*ROLES, "agent", "callback")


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


def measure(player: Any, callbacks: Sequence[Any], runs: int, **offered: Any) -> dict[str, Tensor]:
    """Figures [runs] on the CPU, under names such as `estimator/loss`. Each method gets the arguments that it names."""
    owners = [(role, getattr(player, role)) for role in ROLES] if isinstance(player, Learner) else [("agent", player)]
    figures: dict[str, Tensor] = {}
    for kind, owner in (*owners, *(("callback", each) for each in callbacks)):
        if not (method := getattr(owner, "own_metrics", None)):
            continue
        source = f"{type(owner).__name__}.own_metrics"
        measured = method(**_wanted(method, offered | {"learner": player}))
        if not isinstance(measured, Mapping):
            raise InputError(f"{source} must return a mapping from names to numbers, got {measured!r:.80}")
        for name, value in measured.items():
            if f"{kind}/{name}" in figures:
                raise InputError(f"{source} gives {name!r}, and so does another {kind}")
            if value is not None:
                figures[f"{kind}/{name}"] = _by_run(f"{name!r} of {source}", value, runs)
    return figures


def is_own(column: str) -> bool:
    """Whether `measure` gave this name."""
    return column.startswith(tuple(f"{kind}/" for kind in _OWNERS))


def _wanted(method: Any, offered: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(method).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in offered.items() if takes_any or name in parameters}


def _by_run(name: str, value: Any, runs: int) -> Tensor:
    values = checks.tensor(name, value, "cpu")
    if values.shape not in ((), (1,), (runs,)):
        raise InputError(f"{name} must be a number, or one for each of {runs} runs, got shape {list(values.shape)}")
    return values.expand(runs)
