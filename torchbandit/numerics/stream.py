"""Random numbers addressed by (seed, run, purpose, position).

A `torch.Generator` is one sequence for a whole batch, so a run's luck would depend on the runs beside it
and on how rounds are cut into blocks. SplitMix64 (Steele, Lea and Flood, 2014) is a hash of a counter:
it needs no state, batches over runs, and gives the same bits on every device.
"""

import hashlib
import math
from threading import get_ident
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.stateful import Stateful
from torchbandit.kernels import Array, inlined, kernel

# The generator's three constants, as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = 0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64
LOTS_IN_A_WORD = 4


def splitmix(keys: Tensor, start: int, count: int) -> Tensor:
    """Outputs `start` to `start + count` of the generators seeded with `keys`: int64 [runs] -> [runs, count]."""
    counters = torch.arange(start + 1, start + count + 1, device=keys.device)
    return _mixed(torch.add(keys[:, None], counters, alpha=_INCREMENT))


@inlined
def _mixed(words: Any) -> Any:
    """The masks clear the sign bits that are shifted in."""
    words = (words ^ (words >> 30 & 2**34 - 1)) * _MULTIPLIERS[0]
    words = (words ^ (words >> 27 & 2**37 - 1)) * _MULTIPLIERS[1]
    return words ^ (words >> 31 & 2**33 - 1)


@inlined
def word(key: int, position: int) -> int:
    """One output of `splitmix`, inside a loop. Only an unsigned sum may wrap around."""
    return _mixed(np.int64(np.uint64(key) + np.uint64(position + 1) * np.uint64(_INCREMENT)))


@inlined
def lot(word: int, place: int) -> float:
    """One of the draws that `Stream.coarse` takes from a word, inside a loop."""
    return (np.int16(word >> 16 * place) + 2**15 + 0.5) * 2.0**-16


@kernel(keys="int64[runs]", draws="changed real[runs, rows, size]", start=int)
def _coarse_loop(first: int, last: int, keys: Array, draws: Array, start: int) -> None:
    _, rows, size = draws.shape
    per_row = -(-size // LOTS_IN_A_WORD)
    for run in range(first, last):
        for row in range(rows):
            for i in range(per_row):
                bits = word(keys[run], (start + row) * per_row + i)
                for place in range(min(LOTS_IN_A_WORD, size - LOTS_IN_A_WORD * i)):
                    draws[run, row, LOTS_IN_A_WORD * i + place] = lot(bits, place)


@_coarse_loop
def fill_coarse(keys: Tensor, draws: Tensor, start: int) -> None:
    """`Stream.coarse`, into `draws` [runs, rows, size]."""
    _, rows, size = draws.shape
    per_row = -(-size // LOTS_IN_A_WORD)
    words = splitmix(keys, start * per_row, rows * per_row).view(-1, rows, per_row)
    draws.copy_(words.view(torch.int16)[..., :size]).add_(2**15 + 0.5).mul_(2.0**-16)


class Mark:
    """Shared by a stream and all that descend from it. Any draw sets `drawn`, for the thread that made it."""

    def __init__(self) -> None:
        self._threads: set[int] = set()

    @property
    def drawn(self) -> bool:
        return get_ident() in self._threads

    @drawn.setter
    def drawn(self, drawn: bool) -> None:
        (self._threads.add if drawn else self._threads.discard)(get_ident())


class Stream(Stateful):
    """An endless table of random rows for each run. Reading a row twice gives the same numbers.

    Draws have shape [runs, rows, *shape] and begin at row `start`, which is usually a round. Use one
    stream, or `child`, for each purpose and shape.
    """

    keys: Tensor

    def __init__(self, seed: int = 0, runs: int = 1, first_run: int = 0) -> None:
        super().__init__()
        first_run, runs = checks.whole("first_run", first_run, 0), checks.whole("runs", runs, limit=limits.RUNS)
        root = torch.tensor([_digest(str(checks.whole("seed", seed, 0, math.inf)))])
        self.register_buffer("keys", splitmix(root, first_run, runs)[0])
        self.mark = Mark()

    @property
    def runs(self) -> int:
        return len(self.keys)

    @property
    def device(self) -> torch.device:
        return self.keys.device

    def child(self, purpose: str) -> "Stream":
        """An independent stream for the same runs."""
        return self._with_keys(splitmix(self.keys ^ _digest(purpose), 0, 1)[:, 0])

    def select(self, runs: slice) -> "Stream":
        """The same stream for some of the runs."""
        return self._with_keys(self.keys[runs])

    def uniform(self, rows: int, *shape: int, start: int = 0) -> Tensor:
        """Uniform on (0, 1), float64."""
        size, self.mark.drawn = math.prod(shape), True
        words = splitmix(self.keys, start * size, rows * size)
        return (words >> 12).double().add_(2**51 + 0.5).mul_(2.0**-52).view(-1, rows, *shape)

    def coarse(self, rows: int, *shape: int, start: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
        """Uniform on the midpoints of 65,536 equal bins of (0, 1). Four times the draws for the same work."""
        size, self.mark.drawn = math.prod(shape), True
        fill_coarse(self.keys, draws := self.keys.new_empty(self.runs, rows, size, dtype=dtype), start)
        return draws.view(-1, rows, *shape)

    def normal(self, rows: int, *shape: int, start: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
        """Standard normal, from `coarse`, so within 4.4 deviations."""
        return self.coarse(rows, *shape, start=start, dtype=dtype).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))

    def _with_keys(self, keys: Tensor) -> "Stream":
        stream = Stream()
        stream.keys, stream.mark = keys, self.mark
        return stream


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)
