"""Moves on soft memberships [runs, arms, clusters] that raise the variational bound of the mixture.

The bound is a sum over clusters: the marginal likelihood of the members, a Dirichlet term for their number,
and their entropy. A cluster therefore exists only while it explains more than it costs.
"""

import math

import torch
from torch import Tensor

from torchbandit.hierarchy.gaussian import Evidence, Prior
from torchbandit.numerics.linalg import diagonal, outer

CONCENTRATION = 0.3  # of the Dirichlet prior on the clusters' shares
_SPLIT_STEPS = 3
_SHARPNESS = 3  # at the old spread a soft split would close up again
LEAST_GAIN = 1e-3  # nats; rounding must not decide a move


def reassign(evidence: Evidence, prior: Prior, memberships: Tensor, played: Tensor) -> Tensor:
    """Two steps of variational EM. A cluster below half an arm dies. `played` is bool [runs, arms, 1]."""
    clusters = torch.arange(memberships.shape[-1], device=memberships.device)
    for _ in range(2):
        centres, sizes = prior.centres(evidence.pool(memberships)), memberships.sum(1, keepdim=True)
        alive = (sizes > 0.5) | (clusters == sizes.argmax(-1, keepdim=True))
        log_shares = torch.where(alive, (sizes + CONCENTRATION).log(), -torch.inf)
        memberships = (evidence.log_likelihood(*centres.moments) + log_shares).softmax(-1) * played
    return memberships


def split(evidence: Evidence, prior: Prior, memberships: Tensor, draws: Tensor, most: int) -> Tensor:
    """Try to halve every cluster. Keep the most promising split and any that gain, up to `most` clusters.

    `draws` [runs, arms] is uniform. It picks a badly fitted member, and those that err like it leave with it.
    """
    pooled = evidence.pool(memberships)
    surprise = evidence.surprise(memberships.unsqueeze(1) @ prior.centres(pooled).mean)
    pull = surprise / diagonal(evidence.precision).clamp(min=1e-6)
    misfit = (pull * surprise).sum((1, 3))
    leaders = (memberships * (misfit**3 / -draws.log()).unsqueeze(-1)).argmax(1)
    leaving = memberships * ((surprise @ pull.take_along_dim(leaders[:, None, :, None], 2).mT).sum(1) > 0)

    for _ in range(_SPLIT_STEPS):
        half = evidence.pool(leaving)
        rest = Evidence(pooled.precision - half.precision, pooled.shift - half.shift)
        new, old = prior.centres(half).mean, prior.centres(rest).mean
        lean = evidence.log_likelihood(new - old, outer(new) - outer(old))
        odds = (leaving.sum(1, keepdim=True) + 1) / ((memberships - leaving).sum(1, keepdim=True) + 1)
        leaving = memberships * (_SHARPNESS * lean + odds.log()).sigmoid()

    halves = torch.cat([memberships - leaving, leaving], -1)
    fit = prior.log_marginal(evidence.pool(halves)).unflatten(-1, (2, -1)).sum(1) - prior.log_marginal(pooled)
    gain = fit + _size_terms(halves).unflatten(-1, (2, -1)).sum(1) - _size_terms(memberships)
    sizes = memberships.sum(1)
    promise = torch.where(sizes > 1.5, gain + fit, -torch.inf)  # refitted variances add to the fit
    rank = promise.argsort(descending=True, stable=True).argsort()
    room = most - (sizes > 0).sum(-1, keepdim=True)
    accepted = ((gain > LEAST_GAIN) | (rank == 0)) & (rank < room) & (sizes > 1.5)
    leaving = leaving * accepted.unsqueeze(1)
    return _compact(torch.cat([memberships - leaving, leaving], -1), most)


def merge(evidence: Evidence, prior: Prior, memberships: Tensor) -> Tensor:
    """Join the two clusters that gain most by it, if any do."""
    width = memberships.shape[-1]
    if width == 1:
        return memberships
    first, second = torch.triu_indices(width, width, 1, device=memberships.device)
    pooled = evidence.pool(memberships)
    apart = bound(pooled, prior, memberships)
    pairs = Evidence(*(value[:, :, first] + value[:, :, second] for value in pooled))
    together = bound(pairs, prior, memberships[..., first] + memberships[..., second])
    gain, pair = (together - apart[:, first] - apart[:, second]).max(-1, keepdim=True)

    clusters = torch.arange(width, device=memberships.device)
    leaves = ((clusters == second[pair]) & (gain > LEAST_GAIN)).unsqueeze(1)
    moved = (memberships * leaves).sum(-1, keepdim=True)
    return _compact(memberships * ~leaves + moved * (clusters == first[pair]).unsqueeze(1))


def bound(pooled: Evidence, prior: Prior, memberships: Tensor) -> Tensor:
    """Each cluster's part of the bound, [runs, clusters]; 0 for an empty one."""
    return prior.log_marginal(pooled) + _size_terms(memberships)


def _size_terms(memberships: Tensor) -> Tensor:
    shares = torch.lgamma(memberships.sum(1) + CONCENTRATION) - math.lgamma(CONCENTRATION)
    return shares - torch.xlogy(memberships, memberships).sum(1)


def choose(second: Tensor, *options: Tensor) -> Tensor:
    """The second of two memberships in the runs where `second` [runs] holds, and otherwise the first."""
    width = max(option.shape[-1] for option in options)
    padded = [torch.nn.functional.pad(option, (0, width - option.shape[-1])) for option in options]
    return _compact(torch.where(second[:, None, None], padded[1], padded[0]))


def padded_width(clusters: int) -> int:
    """A GPU keeps 4, 8, 16 columns and so on, so that it meets few shapes."""
    return max(4, 1 << (clusters - 1).bit_length())


def trimmed(memberships: Tensor) -> Tensor:
    """Without the columns that no run uses, but for a GPU's padding."""
    width = max(int((memberships.sum(1) > 0).sum(-1).max()), 1)
    width = width if memberships.is_cpu else padded_width(width)
    return torch.nn.functional.pad(memberships, (0, width - memberships.shape[-1]))


def _compact(memberships: Tensor, most: int | None = None) -> Tensor:
    """Move each run's empty clusters to the end. Only the CPU counts them, to spare itself their work."""
    order = (memberships.sum(1) == 0).byte().argsort(stable=True)[:, None, :most]
    memberships = memberships.take_along_dim(order, 2)
    return trimmed(memberships) if memberships.is_cpu else memberships
