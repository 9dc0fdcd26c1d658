"""Work on a few runs at a time, so that temporaries stay in a CPU's cache. It is up to three times as fast."""

from collections.abc import Callable

import torch
from torch import Tensor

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
