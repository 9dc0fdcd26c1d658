"""Rows of several runs: picking them, and summing their outer products by arm."""

from collections.abc import Callable

import torch
from torch import Tensor

_LONGEST_CHUNK = 64


def rows_at(values: Tensor, places: Tensor) -> Tensor:
    """`values` [runs, rows, ...] at `places` [runs, n], which count from 0. Indexing would go cell by cell."""
    runs, rows = values.shape[:2]
    offsets = torch.arange(0, runs * rows, rows, device=values.device).unsqueeze(1)
    return values.flatten(0, 1).index_select(0, (places + offsets).flatten()).unflatten(0, (runs, places.shape[-1]))


def add_products(sums: Tensor, arms: Tensor, left: Tensor, right: Tensor) -> None:
    """Add x y' for each row of `left` and `right` [runs, rows, size] to its arm's `sums` [runs, arms, size, size].

    A no-op's row must be zeros. Each arm's rows are packed into chunks of one length, so that a matrix product
    does the work, and no shape depends on a value.
    """
    (runs, rows, size), count = left.shape, sums.shape[1]
    arms, length = arms.clamp(min=0), chunk_length(rows, count)
    points = left if right is left else torch.cat([left, right], -1)
    if length > 1:
        arms, points = _packed(arms, points, count, length)
    else:
        points = points.unsqueeze(2)
    cells = arms + torch.arange(0, runs * count, count, device=arms.device).unsqueeze(1)
    for some in run_slices(points, arms.shape[1] * size * size):
        chunks = points[some].flatten(0, 1)
        columns, chunks = chunks[..., :size].mT, chunks[..., -size:]
        products = columns @ chunks if length > 1 else columns * chunks
        sums.view(-1, size * size).index_add_(0, cells[some].flatten(), products.reshape(-1, size * size))


def chunk_length(rows: int, arms: int) -> int:
    """Below 2, each row gets an outer product of its own."""
    return min(rows // (2 * arms), _LONGEST_CHUNK)


def _packed(arms: Tensor, points: Tensor, count: int, length: int) -> tuple[Tensor, Tensor]:
    """Each chunk's arm [runs, chunks], and its points [runs, chunks, length, size], padded with zeros."""
    runs, rows, size = points.shape
    ordered, order = arms.sort(stable=True)
    plays = arms.new_zeros(runs, count).scatter_add_(1, arms, torch.ones_like(arms))
    padding = -plays % length
    places = (padding.cumsum(1) - padding).gather(1, ordered) + torch.arange(rows, device=arms.device)
    places, chunks = torch.empty_like(places).scatter_(1, order, places), rows // length + count
    packed = points.new_zeros(runs, chunks * length, size).scatter_(1, places.unsqueeze(-1).expand_as(points), points)
    return arms.new_zeros(runs, chunks).scatter_(1, places // length, arms), packed.view(runs, chunks, length, size)


_CACHE_CELLS = 2**17


def run_slices(example: Tensor, cells_per_run: int) -> list[slice]:
    """Slices of the leading axis of `example` with about a cache's worth of cells each. A GPU gets one slice."""
    runs = example.shape[0]
    size = (
        max(1, _CACHE_CELLS // max(cells_per_run, 1)) if example.is_cpu and not torch.compiler.is_compiling() else runs
    )
    return [slice(first, first + size) for first in range(0, runs, size)]


def in_cache(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """`function(*tensors)`, where the arguments and the results all lead with the runs axis."""
    runs, cells = tensors[0].shape[0], max(map(Tensor.numel, tensors))
    if torch.compiler.is_compiling() or cells <= _CACHE_CELLS:
        return function(*tensors)
    results: list[Tensor] = []
    for rows in run_slices(tensors[0], cells // runs):
        parts = function(*(tensor[rows] for tensor in tensors))
        results = results or [
            torch.empty(runs, *part.shape[1:], dtype=part.dtype, device=part.device) for part in parts
        ]
        for result, part in zip(results, parts, strict=True):
            result[rows] = part
    return tuple(results)
