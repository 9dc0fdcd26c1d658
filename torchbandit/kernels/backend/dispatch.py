"""Sends each call either to a torch function or to the compiled loop that stands in for it."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ClassVar

from torch import Tensor
from torch._C import _any_requires_grad
from torch.compiler import is_compiling
from torch.overrides import has_torch_function

from torchbandit.kernels.backend.plan import Plan
from torchbandit.kernels.backend.signature import Declaration, Sizes
from torchbandit.kernels.lanes import Function

_MOST_PLANS = 512
_is_on = ContextVar("kernels", default=True)


class Kernel:
    """A loop `(first, last, *tensors, *results, *scratch, *numbers)` over part of its first tensor's first axis.

    As a decorator, it takes over the calls of a torch function `(*tensors, *numbers)` whose tensors are on the CPU,
    need no gradient and are as declared. That function serves all other calls, and is the reference in tests.
    """

    every: ClassVar[list["Kernel"]] = []

    def __init__(self, loop: Callable[..., Any], most: dict[str, int]) -> None:
        self.loop, self.most = loop, most
        declared = [each.annotation for each in inspect.signature(loop).parameters.values()][2:]
        self.tensors = [Declaration.of(*each.__metadata__) for each in declared if not isinstance(each, type)]
        self.numbers = tuple(each for each in declared if isinstance(each, type))
        self.runners: dict[int, Callable[..., Any]] = {}  # by the fingerprint of their tensors
        Kernel.every.append(self)

    def __call__(self, reference: Function) -> Function:
        self.reference, runners, plain = reference, self.runners, id(Tensor)
        count = sum(each.role not in ("new", "scratch") for each in self.tensors)

        @wraps(reference)
        def either(*arguments: Any, **named: Any) -> Any:
            tensors = arguments[:count]
            if named or is_compiling() or not (_is_on.get() and tensors[0].is_cpu):
                return reference(*arguments, **named)
            if has_torch_function(tensors) or _any_requires_grad(*tensors):
                return reference(*arguments)
            key = _fingerprinter()(id(tensors), plain)
            return (runners.get(key) or self._runner(key, tensors))(tensors, arguments[count:])

        return either  # type: ignore[return-value]

    def _runner(self, key: int, tensors: tuple[Any, ...]) -> Callable[..., Any]:
        if len(self.runners) >= _MOST_PLANS:
            self.runners.clear()
        sizes = Sizes.fitting(zip(self.tensors, tensors, strict=False)) if key else None
        fits = sizes is not None and all(sizes[axis] <= most for axis, most in self.most.items())
        runner = Plan(self.loop, self.tensors, self.numbers, tensors, sizes).run if sizes and fits else self._by_torch
        self.runners[key] = runner
        return runner

    def _by_torch(self, tensors: tuple[Any, ...], numbers: tuple[Any, ...]) -> Any:
        return self.reference(*tensors, *numbers)


@cache
def _fingerprinter() -> Callable[[int, int], int]:
    try:
        from torchbandit.kernels.backend.compiler import fingerprinter
    except ImportError as error:  # as when NumPy is newer than Numba allows
        warnings.warn(f"torchbandit runs several times slower, since Numba cannot be imported: {error}", stacklevel=2)
        return _unreadable
    return fingerprinter() or _unreadable


def _unreadable(tensors: int, plain: int) -> int:
    return 0


def are_compiled() -> bool:
    """Whether loops stand in for torch on this machine."""
    return _is_on.get() and _fingerprinter() is not _unreadable


def kernel(**most: int) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a `Kernel` of a loop whose tensors are annotated as in `signature`, and whose numbers by their type.

    `most` gives the sizes of axes beyond which torch is faster.
    """
    return lambda loop: Kernel(loop, most)


@contextmanager
def disabled() -> Iterator[None]:
    """Use the torch functions on the CPU too, in this thread and the refits that it starts."""
    before = _is_on.set(False)
    try:
        yield
    finally:
        _is_on.reset(before)
