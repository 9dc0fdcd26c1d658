"""From a loop in Python to machine code, which is cached on disk."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import torch
from llvmlite import binding
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.core.errors import NumbaError
from numba.extending import register_jitable

from torchbandit.garbage import uncollected
from torchbandit.kernels.backend import exchange, memory, vectors  # noqa: F401, the last two define instructions
from torchbandit.kernels.backend.exchange import Strided, fingerprint

_NUMBERS = {
    torch.float32: types.float32,
    torch.float64: types.float64,
    torch.int64: types.int64,
    torch.bool: types.boolean,
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
}


@cache
def compiled(loop: Callable[..., Any], tensors: tuple[Any, ...], numbers: tuple[type, ...]) -> Callable[..., Any]:
    """`loop(first, last, *tensors, *numbers)`, for tensors of the given (dtype, number of axes, density), or None."""
    arrays = [Strided(_NUMBERS[kind[0]], *kind[1:]) if kind else types.none for kind in tensors]
    return _machine_code(loop, (types.intp, types.intp, *arrays, *map(_NUMBERS.get, numbers)), nogil=True)


def fingerprinter() -> Callable[[int, int], int] | None:
    """`exchange.fingerprint` for Python to call, or None if nothing is to be compiled or no tensor can be read."""
    if numba.config.DISABLE_JIT or not exchange.connect():  # type: ignore[attr-defined]
        return None
    return _machine_code(_fingerprint, (types.uintp, types.uintp))


def _fingerprint(address: Any, plain: Any) -> Any:
    return fingerprint(address, plain)


@uncollected()  # the collector would scan all of torch's objects again and again, for a fifth of the time
def _machine_code(function: Any, arguments: tuple[Any, ...], **options: Any) -> Callable[..., Any]:
    # No loop allocates, so slices of arrays need no reference counts.
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    jit = numba.njit(**options)
    cached = jit(_renamed(function, arguments))
    try:
        cached.enable_caching()
        return cached.compile(arguments)
    except NumbaError:
        raise
    except Exception:  # no folder can be written, the disk is full, or a cached file is damaged
        if arguments in cached.overloads:
            return cached.overloads[arguments].entry_point
        with suppress(OSError):
            cached.recompile()  # which empties its cache
        return jit(function).compile(arguments)


def _renamed(function: Any, arguments: tuple[Any, ...]) -> FunctionType:
    """A copy whose name, and so whose file in the cache, stands for all that its code depends on.

    Numba itself notices no change in another file, and processes that add variants to one file at once can mix them up.
    """
    processor = binding.get_host_cpu_name(), get_host_cpu_features(), memory.BY_MASKS
    recipe = [*_ingredients(function), _own_sources(), arguments, processor, numba.__version__]
    copy = FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    return copy


def _ingredients(function: Any) -> Iterator[Any]:
    """The code and the constants that are compiled into `function`. Numba gets to know each function on the way."""
    code = function.__code__
    yield code.co_code, code.co_names, code.co_consts
    named = [function.__globals__.get(name) for name in code.co_names]
    named += [vars(module).get(name) for module in named if isinstance(module, ModuleType) for name in code.co_names]
    for value in named:
        if isinstance(value, FunctionType) and hasattr(value, "is_inlined"):
            yield from _ingredients(_registered(value))
        elif isinstance(value, int | float | tuple):
            yield value


@cache
def _registered(function: FunctionType) -> FunctionType:
    return register_jitable(forceinline=True, error_model="numpy", no_cfunc_wrapper=True)(function)


@cache
def _own_sources() -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()
