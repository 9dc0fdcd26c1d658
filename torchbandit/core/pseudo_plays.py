"""Plays that stand in for a log of which only the sums are known."""

import math

import torch
from torch import Tensor

from torchbandit.core.feedback import Plays
from torchbandit.core.statistics import Statistics
from torchbandit.numerics.linalg import diagonal, outer, ratio
from torchbandit.numerics.sequences import evenly

_MOST = 200_000  # plays of one run; a longer log is scaled down to these


def pseudo_plays(statistics: Statistics) -> Plays:
    """Plays with the same count, mean and covariance for each arm. A cost varies less if it would go below 0."""
    counts = statistics.count * (_MOST / statistics.count.sum(1, keepdim=True)).clamp(max=1)
    counts, rows = counts.round().long(), max(int(counts.round().sum(1).max()), 1)
    arms = counts.new_full((statistics.runs, rows), -1)
    values = statistics.moments.new_zeros(statistics.runs, rows, statistics.moments.shape[-1] - 1)
    for run, (moments, plays) in enumerate(zip(statistics.moments, counts.tolist(), strict=True)):
        start = 0
        for arm, count in enumerate(plays):
            if count:
                arms[run, start : start + count], cloud = arm, _cloud(moments[arm], count)
                costs = cloud[:, statistics.features + 1 :]
                costs.copy_(costs.relu() * ratio(costs.sum(0).relu(), costs.relu().sum(0)))
                values[run, start : start + count] = cloud
            start += count
    return Plays(arms, values[..., : statistics.features], values[..., statistics.features :])


def _cloud(moments: Tensor, count: int) -> Tensor:
    """[count, size - 1]. Cosines of different frequencies have mean 0 and are uncorrelated, exactly."""
    mean = moments[-1, :-1] / moments[-1, -1]
    covariance = moments[:-1, :-1] / moments[-1, -1] - outer(mean)
    units = diagonal(covariance).clamp(min=0).sqrt()
    variances, axes = torch.linalg.eigh(ratio(covariance, outer(units)))
    roots = (axes * variances.clamp(min=0).sqrt()).flip(1).T[: count - 1] * units
    frequencies = torch.arange(1, len(roots) + 1, dtype=mean.dtype, device=mean.device) * (math.pi / count)
    places = evenly(0, count, mean.device).argsort() + 0.5  # mixed, so that the latest plays are like all the others
    return mean + math.sqrt(2) * places.double().outer(frequencies).cos() @ roots
