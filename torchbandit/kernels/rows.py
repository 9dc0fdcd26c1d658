"""Products with short vectors, for use inside compiled loops."""

from typing import Any

from torchbandit.kernels.lanes import FEW, LANES, Array, inlined, load, load_few, store, total, transpose, zeros


@inlined
def index(arm: int, arms: int) -> int:
    """The row of `arm`, or 0 for the no-op."""
    if arm >= arms:
        raise IndexError("an arm's number is beyond the last arm")
    return max(arm, 0)


@inlined
def transposed(source: Array, target: Array) -> None:
    """Fill `target` [m, n] from as much of `source` [n, m] as fits. Columns beyond its rows may get anything."""
    for row in range(0, min(len(source), target.shape[1]), LANES):
        for column in range(0, len(target), LANES):
            transpose(source[row:, column:], target[column:, row:])


@inlined
def dot(left: Array, right: Array) -> float:
    """[n] and [n]."""
    sums = zeros(left)
    for start in range(0, len(left), LANES):
        sums += load(left, (start,)) * load(right, (start,))
    return total(sums)


@inlined
def combination(weights: Array, matrix: Array, start: int) -> Any:
    """Some lanes of `weights` [n] times `matrix` [n, m], from the column `start`."""
    sums = zeros(matrix)
    for row in range(len(weights)):
        sums += weights[row] * load(matrix, (row, start))
    return sums


@inlined
def quadratic(matrix: Array, vector: Array) -> float:
    """vector' matrix vector, for [n, n] and [n]."""
    sums = zeros(vector)
    for start in range(0, len(vector), LANES):
        sums += combination(vector, matrix, start) * load(vector, (start,))
    return total(sums)


@inlined
def multiply(left: Array, right: Array, result: Array) -> None:
    """Write the product of [n, k] and [k, m] to `result` [n, m]. `left` may have any strides."""
    last = len(left) - 1
    for start in range(0, right.shape[1], LANES):
        for a in range(0, last + 1, 4):  # four rows share each load, and none waits for its own last sum
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            first = second = third = fourth = zeros(right)
            for k in range(len(right)):
                some = load(right, (k, start))
                first, second = first + left[a, k] * some, second + left[b, k] * some
                third, fourth = third + left[c, k] * some, fourth + left[d, k] * some
            store(result, (d, start), fourth)
            store(result, (c, start), third)
            store(result, (b, start), second)
            store(result, (a, start), first)


@inlined
def add_outer(sums: Array, left: Array, right: Array) -> None:
    """Add the outer product of [n] and [m] to `sums` [n, m]."""
    for first in range(0, len(left), LANES):  # down a few rows, since a load straight after a store beside it stalls
        for start in range(0, len(right), FEW):
            some = load_few(right, (start,))
            for row in range(first, min(first + LANES, len(left))):
                store(sums, (row, start), load_few(sums, (row, start)) + left[row] * some)
