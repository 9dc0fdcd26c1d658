"""All that follows from the dtypes, shapes and strides of a kernel's arguments."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any

import torch
from torch import Tensor

from torchbandit.kernels.backend import threads
from torchbandit.kernels.backend.signature import Declaration, Sizes

_CELLS_FOR_A_THREAD = 2**14  # less is done before another thread has begun
_KEPT_SCRATCH = 2**12  # cells; beside the work on more, allocating costs little


class Plan:
    """Runs a loop on tensors like `given`. `declared` has those, and then its results and its scratch space.

    Attributes:
        run: takes the tensors and then the numbers. It gives the results, or if there are none what the loop returns.
    """

    def __init__(
        self,
        loop: Callable[..., Any],
        declared: Sequence[Declaration],
        numbers: tuple[type, ...],
        given: Sequence[Tensor | None],
        sizes: Sizes,
    ) -> None:
        from torchbandit.kernels.backend.compiler import compiled

        kinds: list[Any] = [(sizes.dtype(each), each.batched + len(each.axes), each.is_dense) for each in declared]
        tensors = {place: tensor for place, tensor in enumerate(given) if tensor is not None}
        kinds[: len(given)] = [kinds[place] if place in tensors else None for place in range(len(given))]
        self.loop = compiled(loop, tuple(kinds), numbers)
        self.batch = math.prod(sizes["..."]) if declared[0].batched else len(tensors[0])
        self.copied = [place for place, tensor in tensors.items() if not declared[place].takes_strides_of(tensor)]
        self.copied_back = [place for place in self.copied if declared[place].role == "changed"]

        results, scratch = ([each for each in declared if each.role == role] for role in ("new", "scratch"))
        self.results, self.scratch = ([_allocation(each, sizes) for each in made] for made in (results, scratch))
        self.spare: list[list[Tensor]] = []
        self.keeps_scratch = sum(math.prod(sizes.shape(each)) for each in scratch) <= _KEPT_SCRATCH

        cells = sum(math.prod(sizes.shape(each)) for each in results) + sum(map(Tensor.numel, tensors.values()))
        answers = loop.__annotations__.get("return") is not None
        self.most_threads = 1 if answers else min(self.batch, cells // _CELLS_FOR_A_THREAD)
        self.run = self._in_general if self.copied or self.most_threads > 1 else self._short_way()

    def _short_way(self) -> Callable[[Sequence[Any], Sequence[Any]], Any]:
        """`_in_general` without its tests, which would double the time of a small call."""
        loop, batch, results = self.loop, self.batch, self.results
        if self.scratch or len(results) > 1:
            return self._in_one_piece
        if not results:
            return lambda tensors, numbers: loop(0, batch, *tensors, *numbers)
        (allocate,) = results

        def run(tensors: Sequence[Any], numbers: Sequence[Any]) -> Tensor:
            loop(0, batch, *tensors, result := allocate(), *numbers)
            return result

        return run

    def _in_one_piece(self, tensors: Sequence[Any], numbers: Sequence[Any]) -> Any:
        results = tuple(map(call, self.results))
        answer = self._piece((*tensors, *results), numbers, 0, self.batch)
        return answer if not results else results if len(results) > 1 else results[0]

    def _in_general(self, given: Sequence[Any], numbers: Sequence[Any]) -> Any:
        tensors = [each.contiguous() if place in self.copied else each for place, each in enumerate(given)]
        if (count := min(self.most_threads, torch.get_num_threads())) > 1:
            results = tuple(map(call, self.results))
            threads.share(partial(self._piece, (*tensors, *results), numbers), self.batch, count)
            result = results if len(results) > 1 else next(iter(results), None)
        else:
            result = self._in_one_piece(tensors, numbers)
        for place in self.copied_back:
            given[place].copy_(tensors[place])
        return result

    def _piece(self, tensors: Sequence[Any], numbers: Sequence[Any], first: int, last: int) -> Any:
        try:
            scratch = self.spare.pop()  # in one step, so that no two threads get the same
        except IndexError:
            scratch = list(map(call, self.scratch))
        answer = self.loop(first, last, *tensors, *scratch, *numbers)
        if self.keeps_scratch:
            self.spare.append(scratch)
        return answer


def _allocation(declared: Declaration, sizes: Sizes) -> Callable[[], Tensor]:
    return partial(torch.empty, *(sizes.shape(declared) or [()]), dtype=sizes.dtype(declared))
