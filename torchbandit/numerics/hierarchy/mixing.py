"""The sums over arms and clusters behind `gaussian`, which gives their meaning."""

from torch import Tensor

from torchbandit.kernels import Array, kernel, rows
from torchbandit.kernels.lanes import LANES, load, store, total, zeros
from torchbandit.numerics.linalg import outer

_LARGEST = {"n": 32}


def mixed(weights: Tensor, matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`weights` [runs, groups, members] times the members' [runs, outputs, members, n, n] and [..., n]."""
    return _times(weights, matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:]), _times(weights, vectors)


@kernel(
    {"cells": 32**2},
    weights="strided float64[runs, groups, members]",
    values="float64[runs, outputs, members, cells]",
    sums="new float64[runs, outputs, groups, cells]",
)
def _times_loop(first: int, last: int, weights: Array, values: Array, sums: Array) -> None:
    for run in range(first, last):
        for output in range(values.shape[1]):
            rows.multiply(weights[run], values[run, output], sums[run, output])


@_times_loop
def _times(weights: Tensor, values: Tensor) -> Tensor:
    return weights.unsqueeze(1) @ values


@kernel(
    _LARGEST,
    memberships="float64[runs, arms, clusters]",
    mean="float64[runs, outputs, clusters, n]",
    covariance="float64[runs, outputs, clusters, n, n]",
    own_mean="new float64[runs, outputs, arms, n]",
    own_covariance="new float64[runs, outputs, arms, n, n]",
)
def _mixture_loop(
    first: int, last: int, memberships: Array, mean: Array, covariance: Array, own_mean: Array, own_covariance: Array
) -> None:
    _, outputs, clusters, n = mean.shape
    for run in range(first, last):
        for output in range(outputs):
            means, own = mean[run, output], own_mean[run, output]
            rows.multiply(memberships[run], means, own)
            for arm in range(len(own)):
                for i in range(n):
                    for j in range(0, n, LANES):
                        sums = -own[arm, i] * load(own, (arm, j))
                        for cluster in range(clusters):
                            moment = load(covariance, (run, output, cluster, i, j)) + means[cluster, i] * load(
                                means, (cluster, j)
                            )
                            sums += memberships[run, arm, cluster] * moment
                        store(own_covariance, (run, output, arm, i, j), sums)


@_mixture_loop
def mixture(memberships: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    moment, mean = mixed(memberships, covariance + outer(mean), mean)
    return mean, moment.addcmul_(mean.unsqueeze(-1), mean.unsqueeze(-2), value=-1)


@kernel(
    _LARGEST,
    precision="float64[runs, outputs, arms, n, n]",
    shift="float64[runs, outputs, arms, n]",
    mean="float64[runs, outputs, clusters, n]",
    moment="float64[runs, outputs, clusters, n, n]",
    fits="new float64[runs, arms, clusters]",
)
def _likelihood_loop(
    first: int, last: int, precision: Array, shift: Array, mean: Array, moment: Array, fits: Array
) -> None:
    _, outputs, arms, n = shift.shape
    for run in range(first, last):
        for arm in range(arms):
            for cluster in range(mean.shape[2]):
                sums = zeros(fits)
                for output in range(outputs):
                    for j in range(0, n, LANES):
                        quadratic = zeros(fits)
                        for i in range(n):
                            quadratic += load(precision, (run, output, arm, i, j)) * load(
                                moment, (run, output, cluster, i, j)
                            )
                        sums += (
                            load(shift, (run, output, arm, j)) * load(mean, (run, output, cluster, j)) - quadratic / 2
                        )
                fits[run, arm, cluster] = total(sums)


@_likelihood_loop
def log_likelihood(precision: Tensor, shift: Tensor, mean: Tensor, moment: Tensor) -> Tensor:
    return (shift @ mean.mT).sub_(precision.flatten(-2) @ moment.flatten(-2).mT, alpha=0.5).sum(1)
