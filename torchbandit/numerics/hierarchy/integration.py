"""Each arm's own coefficients, integrated out."""

from torch import Tensor

from torchbandit.kernels import Array, kernel, rows
from torchbandit.kernels.lanes import FEW, LANES, load, store
from torchbandit.numerics.cholesky import invert_few, invert_in_place
from torchbandit.numerics.linalg import apply


@kernel(
    {"n": 32},
    gram="view float64[runs, outputs|1, arms, n, n]",
    cross="strided float64[runs, outputs, arms, n]",
    trust="strided float64[runs, outputs, arms]",
    tightness="float64[runs, outputs, n, n]",
    precision="new float64[runs, outputs, arms, n, n]",
    shift="new float64[runs, outputs, arms, n]",
    covariance="new float64[runs, outputs, arms, n, n]",
    reliance="new float64[runs, outputs, arms, n, n]",
    logarithms="new float64[runs, outputs, arms]",
    work="scratch float64[n, n, 8]",
    own="scratch float64[n]",
    product="scratch float64[n, n+16]",
)
def _integrated_loop(
    first: int,
    last: int,
    gram: Array,
    cross: Array,
    trust: Array,
    tightness: Array,
    precision: Array,
    shift: Array,
    covariance: Array,
    reliance: Array,
    logarithms: Array,
    work: Array,
    own: Array,
    product: Array,
) -> None:
    _, outputs, arms, n = cross.shape
    for run in range(first, last):
        for output in range(outputs):
            prior, covariances = tightness[run, output], covariance[run, output]
            for arm in range(arms):
                for i in range(n):
                    for j in range(0, n, LANES):
                        data = load(gram, (run, output, arm, i, j)) * trust[run, output, arm]
                        store(covariances, (arm, i, j), load(prior, (i, j)) + data)
            for arm in range(0, arms, FEW):
                invert_few(covariances[arm : arm + FEW], logarithms[run, output, arm : arm + FEW], work)
            for arm in range(arms):
                cell, fit = (run, output, arm), 0.0
                pulled = reliance[cell]
                rows.multiply(prior, covariances[arm], pulled)
                rows.multiply(pulled, prior, product)
                for j in range(0, n, LANES):
                    store(own, (j,), rows.combination(cross[cell], covariances[arm], j) * trust[cell])
                    for i in range(n):
                        store(precision[cell], (i, j), load(prior, (i, j)) - load(product, (i, j)))
                for j in range(0, n, LANES):
                    store(shift[cell], (j,), rows.combination(own, prior, j))
                for i in range(n):
                    fit += own[i] * cross[run, output, arm, i]
                logarithms[cell] = fit * trust[cell] / 2 - logarithms[cell]


@_integrated_loop
def integrated(gram: Tensor, cross: Tensor, trust: Tensor, tightness: Tensor) -> tuple[Tensor, ...]:
    """The `precision` and `shift` of each arm's `Evidence`, and its `covariance`, `reliance` and log constant.

    Args:
        gram, cross: as in `Sample`.
        trust: [runs, outputs, arms], the precision of one play.
        tightness: [runs, outputs, features, features], the inverse of the spread.
    """
    log_root = invert_in_place(covariance := tightness.unsqueeze(2).addcmul(gram, trust[..., None, None]))
    cross = cross * trust.unsqueeze(-1)
    reliance, own = (covariance.flatten(2, 3) @ tightness).view_as(covariance).mT, apply(covariance, cross)
    precision = (reliance.flatten(2, 3) @ -tightness).view_as(covariance).add_(tightness.unsqueeze(2))
    return precision, own @ tightness, covariance, reliance, (own * cross).sum(-1) / 2 - log_root
