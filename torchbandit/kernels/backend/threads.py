"""A loop's batch, shared among as many threads as torch uses."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share(work: Callable[[int, int], None], size: int, threads: int) -> None:
    """Call `work(first, last)` on pieces of `range(size)`, and wait for all of them."""
    pieces, errors = pairwise([size * piece // threads for piece in range(threads + 1)]), []

    def take_pieces(_: object) -> None:
        try:
            for first, last in pieces:
                work(first, last)
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)

    if parallel := _openmp():
        parallel(_TASK(take_pieces), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(take_pieces, range(threads))
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """The entry to torch's own threads. They spin between operations, so others would have to fight them for cores."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):  # as on Windows
        return None
    parallel.argtypes, parallel.restype = (_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel
