"""Starting centres for the classifier-Lasso that owe nothing to k-regressions."""

from typing import Any

import torch
from torch import Tensor

from torchbandit.clusterers.lasso_objective import distances_to
from torchbandit.core import checks
from torchbandit.errors import InputError


def checked_start(start: Any, clusters: int | None) -> str | Tensor:
    """The argument `start`: a name, or centres as float64 [runs or 1, clusters, outputs, features]."""
    if isinstance(start, str):
        if checks.choice("start", start, "k_regressions", "arms") == "arms" and clusters is None:
            raise InputError('start="arms" needs `clusters`, since the criterion that chooses it runs k-regressions')
        return start
    centres = checks.tensor("start", start).double().clone()
    if centres.ndim != 4:
        checks.shape("start", centres, clusters=clusters, outputs=None, features=None)
        centres = centres[None]
    checks.shape("start", centres, runs=None, clusters=clusters, outputs=None, features=None)
    checks.magnitude("start", centres)
    if ((distances_to(centres, centres) == 0).sum(-1) > 1).any():
        raise InputError("start must have centres that differ, got two that are equal")
    return centres


def spread_seeds(vectors: Tensor, plays: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Some arms' own vectors, far from each other, by greedy k-means++ with each arm weighted by its plays.

    `vectors` [runs, arms, features, outputs], `plays` [runs, arms], uniform `draws` [runs, clusters, tries]
    -> the seeds [runs, clusters, features, outputs], and whether each is a new one, bool [runs, clusters].
    """
    seeds, used = [], []
    gaps = torch.full_like(plays, torch.inf)  # squared, from each arm to its nearest seed
    for cluster, tries in enumerate(draws.unbind(1)):
        odds = (plays * gaps if cluster else plays).cumsum(-1)
        picks = torch.searchsorted(odds, tries * odds[:, -1:])
        candidates = vectors.take_along_dim(picks[..., None, None], 1)
        after = torch.minimum(gaps.unsqueeze(-1), distances_to(vectors, candidates).square())
        best = (plays.unsqueeze(-1) * after).sum(1).argmin(-1)[:, None, None]
        gaps = after.take_along_dim(best, 2)[..., 0]
        seeds.append(candidates.take_along_dim(best[..., None], 1))
        used.append(odds[:, -1] > 0)
    return torch.cat(seeds, 1), torch.stack(used, 1)
