"""Sends each call either to a torch function or to the compiled loop that stands in for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ClassVar

import numba
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import has_torch_function

from torchbandit.kernels import exchange
from torchbandit.kernels.compiler import fingerprinter
from torchbandit.kernels.lanes import Function
from torchbandit.kernels.plan import Plan
from torchbandit.kernels.signature import Declaration, Sizes

_MOST_PLANS = 1024
_requires_grad = Tensor.requires_grad.__get__  # type: ignore[attr-defined]  # it refuses what is no tensor


class Kernel:
    """A loop `(first, last, *tensors, *results, *scratch, *numbers)` over part of its first tensor's first axis.

    As a decorator, it takes over the calls of a torch function `(*tensors, *numbers)` whose tensors are on the CPU,
    need no gradient and are as declared. That function serves all other calls, and is the reference in tests.
    """

    enabled: ClassVar[bool] = not numba.config.DISABLE_JIT and exchange.connect()  # type: ignore[attr-defined]
    every: ClassVar[list["Kernel"]] = []

    def __init__(self, loop: Callable[..., Any], declared: dict[str, Any], most: dict[str, int]) -> None:
        self.loop, self.most = loop, most
        self.tensors = [Declaration.of(text) for text in declared.values() if isinstance(text, str)]
        self.numbers = tuple(kind for kind in declared.values() if not isinstance(kind, str))
        self.plans: dict[int, Plan | None] = {}
        Kernel.every.append(self)

    def __call__(self, reference: Function) -> Function:
        self.reference, plans = reference, self.plans
        count = sum(each.role not in ("new", "scratch") for each in self.tensors)

        @wraps(reference)
        def either(*arguments: Any) -> Any:
            tensors = arguments[:count]
            if is_compiling() or not (Kernel.enabled and tensors[0].is_cpu):
                return reference(*arguments)
            if has_torch_function(tensors) or any(map(_requires_grad, tensors)):
                return reference(*arguments)
            key = fingerprinter()(id(tensors))
            plan = plans.get(key) or self._plan(key, tensors)
            return plan.run(tensors, arguments[count:]) if plan else reference(*arguments)

        return either  # type: ignore[return-value]

    def _plan(self, key: int, tensors: tuple[Tensor, ...]) -> Plan | None:
        if not key or key in self.plans:
            return None
        sizes = Sizes.fitting(zip(self.tensors, tensors, strict=False))
        if sizes is None or any(sizes[axis] > most for axis, most in self.most.items()):
            plan = None
        else:
            plan = Plan(self.loop, self.tensors, self.numbers, tensors, sizes)
        if len(self.plans) >= _MOST_PLANS:
            self.plans.clear()
        self.plans[key] = plan
        return plan


def kernel(most: dict[str, int] | None = None, **declared: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a loop's arguments in order: tensors as in `signature`, and numbers by their type.

    `most` gives the sizes of axes beyond which torch is faster.
    """
    return lambda loop: Kernel(loop, declared, most or {})


@contextmanager
def disabled() -> Iterator[None]:
    """Use the torch functions on the CPU too, in every thread."""
    before, Kernel.enabled = Kernel.enabled, False
    try:
        yield
    finally:
        Kernel.enabled = before
