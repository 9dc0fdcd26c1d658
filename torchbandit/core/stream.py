"""Random numbers addressed by (seed, run, purpose, position).

A `torch.Generator` is one sequence for a whole batch, so a run's draws would depend on the runs beside it
and on how rounds are cut into blocks. SplitMix64 (Steele, Lea and Flood, 2014) is a hash of a counter:
it needs no state, batches over runs, and gives the same bits on every device.
"""

import hashlib
import math
from types import SimpleNamespace

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.stateful import Stateful
from torchbandit.kernels.draws import DRAWS_IN_A_WORD, INCREMENT, coarse_loop, mixed
from torchbandit.numerics.sequences import Count, positions


def splitmix(keys: Tensor, start: Count, count: int) -> Tensor:
    """Outputs `start` to `start + count` of the generators seeded with `keys`: int64 [runs] -> [runs, count]."""
    counters = positions(start + 1, count, keys.device)
    return mixed(torch.add(keys[:, None], counters, alpha=INCREMENT))


def unit_interval(words: Tensor) -> Tensor:
    """Uniform on (0, 1), float64."""
    return (words >> 12).double().add_(2**51 + 0.5).mul_(2.0**-52)


@coarse_loop
def fill_coarse(keys: Tensor, draws: Tensor, start: Count) -> None:
    """`Stream.coarse`, into `draws` [runs, rows, size]."""
    _, rows, size = draws.shape
    per_row = -(-size // DRAWS_IN_A_WORD)
    words = splitmix(keys, start * per_row, rows * per_row).view(-1, rows, per_row)
    draws.copy_(words.view(torch.int16)[..., :size]).add_(2**15 + 0.5).mul_(2.0**-16)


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
        self.reads = SimpleNamespace(count=0)  # shared with all that descend from it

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

    def uniform(self, rows: int, *shape: int, start: Count = 0) -> Tensor:
        """Uniform on (0, 1), float64."""
        size = math.prod(shape)
        self.reads.count += 1
        return unit_interval(splitmix(self.keys, start * size, rows * size)).view(-1, rows, *shape)

    def coarse(self, rows: int, *shape: int, start: Count = 0, dtype: torch.dtype = torch.float32) -> Tensor:
        """Uniform on the midpoints of 65,536 equal bins of (0, 1). Four times the draws for the same work."""
        size = math.prod(shape)
        self.reads.count += 1
        fill_coarse(self.keys, draws := self.keys.new_empty(self.runs, rows, size, dtype=dtype), start)
        return draws.view(-1, rows, *shape)

    def normal(self, rows: int, *shape: int, start: Count = 0, dtype: torch.dtype = torch.float32) -> Tensor:
        """Standard normal, from `coarse`, so within 4.4 deviations."""
        return self.coarse(rows, *shape, start=start, dtype=dtype).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))

    def _with_keys(self, keys: Tensor) -> "Stream":
        stream = Stream()
        stream.keys, stream.reads = keys, self.reads
        return stream


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)
