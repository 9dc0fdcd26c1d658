"""A loop's batch, shared among as many threads as torch uses."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise


def share(work: Callable[[int, int], None], size: int, threads: int) -> None:
    """Call `work(first, last)` on pieces of `range(size)`."""
    own, *others = pairwise(size * piece // threads for piece in range(threads + 1))
    tasks = [_pool(os.getpid()).submit(work, *piece) for piece in others]
    try:
        work(*own)
    finally:
        wait(tasks)  # they write to memory that the caller may free
    for task in tasks:
        task.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own. Numba's own pools abort or hang there."""
    return ThreadPoolExecutor(os.cpu_count(), "torchbandit-kernel")
