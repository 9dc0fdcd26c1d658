"""Both ways of stopping at a row's end, whichever of them this processor uses."""

import ctypes
import mmap
import sys
from typing import Annotated

import pytest
import torch

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.backend import memory
from torchbandit.kernels.lanes import LANES, load, store, total


@pytest.fixture(params=[False, True], ids=["in pieces", "by masks"])
def double(request, monkeypatch):
    """Doubles `x` into `doubled`, and gives the sum of its lanes. It goes one step past the end of the row."""
    monkeypatch.setattr(memory, "BY_MASKS", request.param)

    @kernel()
    def loop(
        first,
        last,
        x: Annotated[Array, "view float64[runs, n]"],
        doubled: Annotated[Array, "changed float64[runs, n]"],
        sums: Annotated[Array, "new float64[runs]"],
    ):
        for run in range(first, last):
            sums[run] = 0
            for i in range(0, x.shape[1] + LANES, LANES):
                store(doubled, (run, i), 2 * load(x, (run, i)))
                sums[run] += total(load(x, (run, i)))

    return loop(lambda x, doubled: pytest.fail("the loop was not used"))


def test_cells_past_the_end_are_neither_counted_nor_changed(double):
    for n in range(1, 2 * LANES + 2):
        x, doubled = torch.full((2, 1, 5 * LANES), torch.nan, dtype=torch.float64)
        x[:, :n] = torch.arange(1, n + 1)
        assert double(x[:, :n], doubled[:, :n]).item() == n * (n + 1) / 2
        assert doubled[0, :n].tolist() == list(range(2, 2 * n + 1, 2))
        assert doubled[0, n:].isnan().all()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no mprotect")
def test_a_row_may_end_where_memory_does(double):
    pages = torch.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), dtype=torch.float64).view(2, 1, -1)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages[1].data_ptr()), mmap.PAGESIZE, 0) == 0
    for n in range(1, 2 * LANES + 2):
        row = pages[0, :, -n:].fill_(1)
        double(row, row)
        assert row.tolist() == [[2] * n]
