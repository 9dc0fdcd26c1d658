"""Loops for the Gaussian hierarchy."""

from typing import Annotated

from torchbandit.kernels import Array, kernel, rows
from torchbandit.kernels.algebra import invert_few
from torchbandit.kernels.lanes import FEW, LANES, load, store, total, zeros
from torchbandit.kernels.rows import index

_LARGEST = {"n": 32}


@kernel(cells=32**2)
def times_loop(
    first: int,
    last: int,
    weights: Annotated[Array, "strided float64[runs, groups, members]"],
    values: Annotated[Array, "float64[runs, outputs, members, cells]"],
    sums: Annotated[Array, "new float64[runs, outputs, groups, cells]"],
) -> None:
    for run in range(first, last):
        for output in range(values.shape[1]):
            rows.multiply(weights[run], values[run, output], sums[run, output])


@kernel(**_LARGEST)
def mixture_loop(
    first: int,
    last: int,
    memberships: Annotated[Array, "float64[runs, arms, clusters]"],
    mean: Annotated[Array, "float64[runs, outputs, clusters, n]"],
    covariance: Annotated[Array, "float64[runs, outputs, clusters, n, n]"],
    own_mean: Annotated[Array, "new float64[runs, outputs, arms, n]"],
    own_covariance: Annotated[Array, "new float64[runs, outputs, arms, n, n]"],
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


@kernel(**_LARGEST)
def likelihood_loop(
    first: int,
    last: int,
    precision: Annotated[Array, "float64[runs, outputs, arms, n, n]"],
    shift: Annotated[Array, "float64[runs, outputs, arms, n]"],
    mean: Annotated[Array, "float64[runs, outputs, clusters, n]"],
    moment: Annotated[Array, "float64[runs, outputs, clusters, n, n]"],
    fits: Annotated[Array, "new float64[runs, arms, clusters]"],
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


@kernel(n=32)
def integrated_loop(
    first: int,
    last: int,
    gram: Annotated[Array, "view float64[runs, outputs|1, arms, n, n]"],
    cross: Annotated[Array, "strided float64[runs, outputs, arms, n]"],
    noise_precision: Annotated[Array, "strided float64[runs, outputs, arms]"],
    prior_precision: Annotated[Array, "float64[runs, outputs, n, n]"],
    precision: Annotated[Array, "new float64[runs, outputs, arms, n, n]"],
    shift: Annotated[Array, "new float64[runs, outputs, arms, n]"],
    covariance: Annotated[Array, "new float64[runs, outputs, arms, n, n]"],
    shrinkage: Annotated[Array, "new float64[runs, outputs, arms, n, n]"],
    logarithms: Annotated[Array, "new float64[runs, outputs, arms]"],
    work: Annotated[Array, "scratch float64[n, n, 8]"],
    own: Annotated[Array, "scratch float64[n]"],
    product: Annotated[Array, "scratch float64[n, n+16]"],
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


@kernel()
def predicted_loop(
    first: int,
    last: int,
    mean: Annotated[Array, "float64[runs, outputs, arms, width]"],
    diagonals: Annotated[Array, "float64[runs, outputs, arms, width]"],
    noise: Annotated[Array, "float64[runs, outputs]"],
    arms: Annotated[Array, "view int64[runs, rows]"],
    features: Annotated[Array, "float64[runs, rows, width]"],
    targets: Annotated[Array, "new float64[runs, rows, outputs]"],
    variances: Annotated[Array, "new float64[runs, rows, outputs]"],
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
