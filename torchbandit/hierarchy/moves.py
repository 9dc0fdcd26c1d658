"""Moves on soft memberships [runs, arms, clusters] that raise the variational bound of the mixture.

The bound is a sum over clusters: the marginal likelihood of the members, a Dirichlet term for their number,
and their entropy. A cluster therefore exists only while it explains more than it costs.
"""

import math

import torch
from torch import Tensor

from torchbandit.hierarchy import gaussian
from torchbandit.hierarchy.gaussian import Evidence
from torchbandit.linalg import diagonal, outer

CONCENTRATION = 0.3  # of the Dirichlet prior on the clusters' shares
_SPLIT_STEPS = 3
_LEAST_GAIN = 1e-3  # nats; rounding must not decide a move


def reassign(evidence: Evidence, grand_mean: Tensor, memberships: Tensor, played: Tensor) -> Tensor:
    """A step of variational EM. A cluster below half an arm dies. `played` is bool [runs, arms, 1]."""
    centres = gaussian.centres(evidence.pool(memberships), grand_mean)
    sizes = memberships.sum(1, keepdim=True)
    alive = (sizes > 0.5) | (torch.arange(sizes.shape[-1], device=sizes.device) == sizes.argmax(-1, keepdim=True))
    log_shares = torch.where(alive, (sizes + CONCENTRATION).log(), -torch.inf)
    return (evidence.log_likelihood(*centres.moments) + log_shares).softmax(-1) * played


def split(evidence: Evidence, grand_mean: Tensor, memberships: Tensor, luck: Tensor, most: int) -> Tensor:
    """Try to halve every cluster, and keep the best splits that gain, up to `most` clusters.

    `luck` [runs, arms] is uniform. It picks a badly fitted member, and those that err like it leave with it.
    """
    pooled = evidence.pool(memberships)
    surprise = evidence.surprise(memberships.unsqueeze(1) @ gaussian.centres(pooled, grand_mean).mean)
    pull = surprise / diagonal(evidence.precision).clamp(min=1e-6)
    misfit = (pull * surprise).sum((1, 3))
    leaders = (memberships * (misfit**3 / -luck.log()).unsqueeze(-1)).argmax(1)
    leaving = memberships * ((surprise @ pull.take_along_dim(leaders[:, None, :, None], 2).mT).sum(1) > 0)

    for _ in range(_SPLIT_STEPS):
        half = evidence.pool(leaving)
        rest = Evidence(pooled.precision - half.precision, pooled.shift - half.shift)
        new, old = gaussian.centres(half, grand_mean).mean, gaussian.centres(rest, grand_mean).mean
        odds = (leaving.sum(1, keepdim=True) + 1) / ((memberships - leaving).sum(1, keepdim=True) + 1)
        leaving = memberships * (evidence.log_likelihood(new - old, outer(new) - outer(old)) + odds.log()).sigmoid()

    halves = torch.cat([memberships - leaving, leaving], -1)
    gain = _bound(evidence.pool(halves), grand_mean, halves).unflatten(-1, (2, -1)).sum(1)
    gain -= _bound(pooled, grand_mean, memberships)
    room = most - (memberships.sum(1) > 0).sum(-1, keepdim=True)
    accepted = (gain > _LEAST_GAIN) & (gain.argsort(-1, descending=True).argsort(-1) < room)
    leaving = leaving * accepted.unsqueeze(1)
    return _compact(torch.cat([memberships - leaving, leaving], -1))


def merge(evidence: Evidence, grand_mean: Tensor, memberships: Tensor) -> Tensor:
    """Join the two clusters that gain most by it, if any do."""
    width = memberships.shape[-1]
    if width == 1:
        return memberships
    first, second = torch.triu_indices(width, width, 1, device=memberships.device)
    pooled = evidence.pool(memberships)
    apart = _bound(pooled, grand_mean, memberships)
    pairs = Evidence(*(value[:, :, first] + value[:, :, second] for value in pooled))
    together = _bound(pairs, grand_mean, memberships[..., first] + memberships[..., second])
    gain, pair = (together - apart[:, first] - apart[:, second]).max(-1, keepdim=True)

    clusters = torch.arange(width, device=memberships.device)
    leaves = ((clusters == second[pair]) & (gain > _LEAST_GAIN)).unsqueeze(1)
    moved = (memberships * leaves).sum(-1, keepdim=True)
    return _compact(memberships * ~leaves + moved * (clusters == first[pair]).unsqueeze(1))


def _bound(pooled: Evidence, grand_mean: Tensor, memberships: Tensor) -> Tensor:
    """Each cluster's part of the bound, [runs, clusters]; 0 for an empty one."""
    shares = torch.lgamma(memberships.sum(1) + CONCENTRATION) - math.lgamma(CONCENTRATION)
    return gaussian.log_marginal(pooled, grand_mean) + shares - torch.xlogy(memberships, memberships).sum(1)


def _compact(memberships: Tensor) -> Tensor:
    """Move each run's empty clusters to the end, and drop the columns that no run uses."""
    empty = memberships.sum(1) == 0
    width = max(int((~empty).sum(-1).max()), 1)
    return memberships.take_along_dim(empty.byte().argsort(stable=True)[:, None, :width], 2)
