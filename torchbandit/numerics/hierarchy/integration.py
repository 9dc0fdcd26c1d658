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
                for i in range(n):
                    own = pull = 0.0
                    for j in range(n):
                        own += covariances[arm, i, j] * cross[run, output, arm, j]
                        pull += pulled[i, j] * cross[run, output, arm, j]
                    shift[run, output, arm, i], fit = pull * trust[cell], fit + own * cross[run, output, arm, i]
                    for j in range(0, n, LANES):
                        store(precision[cell], (i, j), load(prior, (i, j)) - rows.combination(pulled[i], prior, j))
                logarithms[cell] = fit * trust[cell] ** 2 / 2 - logarithms[cell]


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
