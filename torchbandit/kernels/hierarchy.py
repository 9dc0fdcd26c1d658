"""Loops for the Gaussian hierarchy."""

from torchbandit.kernels import Array, kernel, rows
from torchbandit.kernels.algebra import invert_few
from torchbandit.kernels.lanes import FEW, LANES, load, store, total, zeros
from torchbandit.kernels.rows import index

_LARGEST = {"n": 32}


@kernel(
    {"cells": 32**2},
    weights="strided float64[runs, groups, members]",
    values="float64[runs, outputs, members, cells]",
    sums="new float64[runs, outputs, groups, cells]",
)
def times_loop(first: int, last: int, weights: Array, values: Array, sums: Array) -> None:
    for run in range(first, last):
        for output in range(values.shape[1]):
            rows.multiply(weights[run], values[run, output], sums[run, output])


@kernel(
    _LARGEST,
    memberships="float64[runs, arms, clusters]",
    mean="float64[runs, outputs, clusters, n]",
    covariance="float64[runs, outputs, clusters, n, n]",
    own_mean="new float64[runs, outputs, arms, n]",
    own_covariance="new float64[runs, outputs, arms, n, n]",
)
def mixture_loop(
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


@kernel(
    _LARGEST,
    precision="float64[runs, outputs, arms, n, n]",
    shift="float64[runs, outputs, arms, n]",
    mean="float64[runs, outputs, clusters, n]",
    moment="float64[runs, outputs, clusters, n, n]",
    fits="new float64[runs, arms, clusters]",
)
def likelihood_loop(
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


@kernel(
    {"n": 32},
    gram="view float64[runs, outputs|1, arms, n, n]",
    cross="strided float64[runs, outputs, arms, n]",
    noise_precision="strided float64[runs, outputs, arms]",
    prior_precision="float64[runs, outputs, n, n]",
    precision="new float64[runs, outputs, arms, n, n]",
    shift="new float64[runs, outputs, arms, n]",
    covariance="new float64[runs, outputs, arms, n, n]",
    shrinkage="new float64[runs, outputs, arms, n, n]",
    logarithms="new float64[runs, outputs, arms]",
    work="scratch float64[n, n, 8]",
    own="scratch float64[n]",
    product="scratch float64[n, n+16]",
)
def integrated_loop(
    first: int,
    last: int,
    gram: Array,
    cross: Array,
    noise_precision: Array,
    prior_precision: Array,
    precision: Array,
    shift: Array,
    covariance: Array,
    shrinkage: Array,
    logarithms: Array,
    work: Array,
    own: Array,
    product: Array,
) -> None:
    _, outputs, arms, n = cross.shape
    for run in range(first, last):
        for output in range(outputs):
            prior, covariances = prior_precision[run, output], covariance[run, output]
            for arm in range(arms):
                for i in range(n):
                    for j in range(0, n, LANES):
                        data = load(gram, (run, output, arm, i, j)) * noise_precision[run, output, arm]
                        store(covariances, (arm, i, j), load(prior, (i, j)) + data)
            for arm in range(0, arms, FEW):
                invert_few(covariances[arm : arm + FEW], logarithms[run, output, arm : arm + FEW], work)
            for arm in range(arms):
                cell, fit = (run, output, arm), 0.0
                pulled = shrinkage[cell]
                rows.multiply(prior, covariances[arm], pulled)
                rows.multiply(pulled, prior, product)
                for j in range(0, n, LANES):
                    store(own, (j,), rows.combination(cross[cell], covariances[arm], j) * noise_precision[cell])
                    for i in range(n):
                        store(precision[cell], (i, j), load(prior, (i, j)) - load(product, (i, j)))
                for j in range(0, n, LANES):
                    store(shift[cell], (j,), rows.combination(own, prior, j))
                for i in range(n):
                    fit += own[i] * cross[run, output, arm, i]
                logarithms[cell] = fit * noise_precision[cell] / 2 - logarithms[cell]


@kernel(
    mean="float64[runs, outputs, arms, width]",
    diagonals="float64[runs, outputs, arms, width]",
    noise="float64[runs, outputs]",
    arms="view int64[runs, rows]",
    features="float64[runs, rows, width]",
    targets="new float64[runs, rows, outputs]",
    variances="new float64[runs, rows, outputs]",
)
def predicted_loop(
    first: int,
    last: int,
    mean: Array,
    diagonals: Array,
    noise: Array,
    arms: Array,
    features: Array,
    targets: Array,
    variances: Array,
) -> None:
    for run in range(first, last):
        for row in range(arms.shape[1]):
            arm, point = index(arms[run, row], mean.shape[2]), features[run, row]
            for output in range(mean.shape[1]):
                target, variance = zeros(point), zeros(point)
                for i in range(0, len(point), LANES):
                    some = load(point, (i,))
                    target += load(mean, (run, output, arm, i)) * some
                    variance += load(diagonals, (run, output, arm, i)) * some * some
                targets[run, row, output], variances[run, row, output] = (
                    total(target),
                    total(variance) + noise[run, output],
                )
