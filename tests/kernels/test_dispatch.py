"""A loop gets only what it was declared for, and the torch function gets the rest."""

import sys
from typing import Annotated

import numba
import pytest
import torch

import torchbandit as tb
from torchbandit import kernels
from torchbandit.core.feedback import Plays
from torchbandit.core.statistics import Statistics, add_plays
from torchbandit.kernels import Array, kernel
from torchbandit.kernels.backend import compiler, dispatch, threads
from torchbandit.kernels.lanes import LANES, load, store


@kernel(n=100)
def _add_loop(
    first,
    last,
    totals: Annotated[Array, "changed real[..., n]"],
    more: Annotated[Array, "view real[..., n|1]"],
    factor: float,
):
    for row in range(first, last):
        for i in range(totals.shape[1]):
            totals[row, i] += factor * more[row, i]


@_add_loop
def add(totals, more, factor):
    return "torch"


@kernel()
def _copy_loop(
    first,
    last,
    values: Annotated[Array, "view float64[runs, n]"],
    target: Annotated[Array, "changed float64[runs, n+1]"],
):
    for run in range(first, last):
        row = target[run, :-1]
        for i in range(0, values.shape[1], LANES):
            store(row, (i,), load(values, (run, i)))


@_copy_loop
def copy(values, target):
    return "torch"


class Own(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


@pytest.mark.parametrize(
    "more",
    [
        torch.ones(2, 4),
        torch.ones(3, 3),
        torch.ones(1, 2, 3),
        torch.ones(2, 3, dtype=torch.float64),
        torch.ones(2, 3, requires_grad=True),
        torch.ones(2, 3, device="meta"),
        torch.ones(2, 3).to_sparse(),
        torch.ones(2, 3).as_subclass(Own),
        torch.ones(2, 3).numpy(),
        None,
    ],
    ids=["longer", "more rows", "more axes", "dtype", "gradient", "meta", "sparse", "subclass", "array", "None"],
)
def test_what_is_not_as_declared_goes_to_torch(more):
    assert add(torch.zeros(2, 3), torch.ones(2, 3), 1.0) is None
    assert add(torch.zeros(2, 3), more, 1.0) == "torch"


def test_arguments_by_name_go_to_torch():
    assert add(torch.zeros(3), more=torch.ones(3), factor=1.0) == "torch"


def test_a_sign_that_torch_has_only_noted_counts():
    contexts = torch.complex(torch.zeros(1, 1, 1, 2), torch.ones(1, 1, 1, 2)).conj().imag
    assert tb.Learner(tb.Problem(2, 2, 10)).act(contexts).contexts.tolist() == [[[-1, -1]]]


def test_half_precision_a_long_axis_and_a_disabled_thread_go_to_torch():
    assert (
        add(torch.zeros(3).half(), torch.ones(3).half(), 1.0) == add(torch.zeros(101), torch.ones(101), 1.0) == "torch"
    )
    with kernels.disabled():
        assert add(torch.zeros(3), torch.ones(3), 1.0) == "torch"
        assert not kernels.are_compiled()
    assert kernels.are_compiled()


@pytest.mark.parametrize(
    "view",
    [
        lambda base: base[:2, :3, :4],
        lambda base: base[1:5:2, 2:5, 1:5],
        lambda base: base[:4, :3, :2].permute(2, 1, 0),
        lambda base: base[:2, 0:1, :4].expand(-1, 3, -1),
        lambda base: base[:2, :3, 3:4],
    ],
)
def test_any_strides_are_read_rightly_and_written_back(view):
    more, around = view(torch.arange(125.0).view(5, 5, 5)), torch.ones(4, 3, 4)
    assert add(totals := around[::2].mT.mT, more, 2.0) is None
    assert totals.equal(1 + 2 * more.expand(2, 3, 4))
    assert (around[1::2] == 1).all()


@pytest.mark.parametrize("length", [1, 15, 16, 17])
def test_lanes_stop_at_the_end_of_an_axis(length):
    values, target = torch.rand(2, 40, dtype=torch.float64)[:, :length], torch.full((2, length + 1), -1.0).double()
    assert copy(values, target) is None
    assert target.equal(torch.nn.functional.pad(values, (0, 1), value=-1))


def test_an_arm_beyond_the_last_is_an_error_and_no_write():
    plays = Plays(torch.tensor([[2]]), torch.ones(1, 1, 1), torch.ones(1, 1, 1, dtype=torch.float64))
    with pytest.raises(IndexError, match="beyond the last arm"):
        add_plays(Statistics.empty(1, arms=2, features=1, outputs=1), plays)


def test_the_plans_of_a_kernel_are_bounded():
    for rows in range(1, 1200):
        add(torch.zeros(rows, 1), torch.ones(rows, 1), 1.0)
    assert len(_add_loop.runners) <= 512


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_cover_the_batch_once_and_pass_an_error_on(monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    pieces = []
    threads.share(lambda *piece: pieces.append(piece), 7, 3)
    assert sorted(pieces) == [(0, 2), (2, 4), (4, 7)]
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda first, last: 1 / (last - 7), 7, 3)


def doubled(value):
    return 2 * value


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    def compile_anew():
        return compiler._machine_code(doubled, (numba.types.int64,))(21)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compile_anew() == 42
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"damaged")
    assert [compile_anew(), compile_anew()] == [42, 42]
    assert index.read_bytes() != b"damaged"

    def refuse(*arguments):
        raise OSError("no space left on device")

    index.unlink()
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", refuse)
    assert compile_anew() == 42


def test_the_cache_follows_a_constant_that_a_loop_uses(monkeypatch):
    def name():
        return compiler._renamed(_copy_loop.loop, ()).__qualname__

    before = name()
    monkeypatch.setitem(globals(), "LANES", 8)
    assert name() != before


def test_without_numba_torch_serves_with_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, compiler.__name__, None)
    monkeypatch.setattr(dispatch, "_fingerprinter", dispatch.cache(dispatch._fingerprinter.__wrapped__))
    with pytest.warns(UserWarning, match="Numba cannot be imported"):
        assert add(torch.zeros(3), torch.ones(3), 1.0) == "torch"
