"""The functions on lanes, against Python's own."""

import math
from typing import Annotated

import pytest
import torch
from torch.nn.functional import softplus

from torchbandit.kernels import Array, kernel
from torchbandit.kernels.lanes import LANES, load, store


@kernel()
def _functions_loop(
    first, last, x: Annotated[Array, "real[runs, n]"], results: Annotated[Array, "new real[runs, 6, n]"]
):
    for run in range(first, last):
        for i in range(0, x.shape[1], LANES):
            some = load(x, (run, i))
            store(results, (run, 0, i), torch.exp(some))
            store(results, (run, 1, i), torch.expm1(some))
            store(results, (run, 2, i), torch.log1p(torch.abs(some)))
            store(results, (run, 3, i), softplus(some))
            store(results, (run, 4, i), torch.sigmoid(some))
            store(results, (run, 5, i), torch.hypot(torch.abs(some), torch.abs(some) * 0.75))


@_functions_loop
def functions(x):
    raise AssertionError("the loop was not used")


def exact(x):
    soft = max(x, 0) + math.log1p(math.exp(-abs(x)))
    return math.exp(x), math.expm1(x), math.log1p(abs(x)), soft, 1 / (1 + math.exp(-x)), 1.25 * abs(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_they_are_within_four_roundings(dtype):
    sizes = torch.logspace(-30, math.log10(80), 501, dtype=dtype)
    x = torch.cat([-sizes, sizes, torch.zeros(1)])
    wanted = torch.tensor(list(map(exact, x.tolist())), dtype=torch.float64).T
    torch.testing.assert_close(functions(x[None])[0].double(), wanted, rtol=4 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_values_reach_their_limits_and_nan_stays_nan(dtype):
    low, high, nan = functions(torch.tensor([[-1e30, 1e30, math.nan]], dtype=dtype))[0].T
    assert low.tolist() == pytest.approx([0, -1, math.log(1e30), 0, 0, 1.25e30])
    assert high.tolist() == pytest.approx([math.inf, math.inf, math.log(1e30), 1e30, 1, 1.25e30])
    assert nan.isnan().all()
