"""All that follows from the dtypes, shapes and strides of a kernel's arguments."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbandit.kernels import threads
from torchbandit.kernels.compiler import compiled
from torchbandit.kernels.signature import Declaration, Sizes

_CELLS_FOR_A_THREAD = 2**16  # less is done before another thread has woken


class Plan:
    """Runs a loop on tensors like `given`. `declared` has those, and then its results and its scratch space."""

    def __init__(
        self,
        loop: Callable[..., Any],
        declared: Sequence[Declaration],
        numbers: tuple[type, ...],
        given: Sequence[Tensor],
        sizes: Sizes,
    ) -> None:
        self.loop = compiled(
            loop, tuple((sizes.dtype(each), each.batched + len(each.axes), each.is_dense) for each in declared), numbers
        )
        self.batch = math.prod(sizes["..."]) if declared[0].batched else len(given[0])
        self.copied = [place for place, tensor in enumerate(given) if not declared[place].takes_strides_of(tensor)]
        self.copied_back = [place for place in self.copied if declared[place].role == "changed"]
        self.results, self.scratch = (
            [
                partial(torch.empty, *sizes.shape(each), dtype=sizes.dtype(each))
                for each in declared
                if each.role == role
            ]
            for role in ("new", "scratch")
        )
        cells = sum(math.prod(sizes.shape(each)) for each in declared if each.role == "new") + sum(
            map(Tensor.numel, given)
        )
        answers = loop.__annotations__.get("return") is not None
        self.most_threads = 1 if answers else min(self.batch, cells // _CELLS_FOR_A_THREAD)

    def run(self, given: Sequence[Tensor], numbers: tuple[Any, ...]) -> Any:
        """The results, or if there are none what the loop returns."""
        tensors = [*given]
        for place in self.copied:
            tensors[place] = given[place].contiguous()
        results = [allocate() for allocate in self.results]
        if self.most_threads > 1 and (count := min(self.most_threads, torch.get_num_threads())) > 1:
            answer = threads.share(partial(self._piece, [*tensors, *results], numbers), self.batch, count)
        elif self.scratch:
            answer = self._piece([*tensors, *results], numbers, 0, self.batch)
        else:
            answer = self.loop(0, self.batch, *tensors, *results, *numbers)
        for place in self.copied_back:
            given[place].copy_(tensors[place])
        return answer if not results else results[0] if len(results) == 1 else tuple(results)

    def _piece(self, tensors: list[Tensor], numbers: tuple[Any, ...], first: int, last: int) -> Any:
        return self.loop(first, last, *tensors, *[allocate() for allocate in self.scratch], *numbers)
