"""A device that is not the CPU and holds real values, for testing without a GPU what would run on one.

Its tensors claim torch's device type `lazy`, which has no kernels until someone loads them. Unlike a registered
backend, which would become `torch.accelerator` for the rest of the process, that leaves nothing behind.
"""

import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchbandit.core import stateful
from torchbandit.testing.stand_in_graphs import Graph

_DEVICE, _CPU = torch.device("lazy", 0), torch.device("cpu")
_COPIES = ("copy_", "_to_copy")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class _Held(Tensor):
    """A tensor of the stand-in. Its values are in a CPU tensor."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def around(values: Tensor) -> "_Held":
        tensor = Tensor._make_wrapper_subclass(
            _Held, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=_DEVICE
        )
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise RuntimeError("a tensor of the stand-in device was used outside `with stand_in()`")

    def untyped_storage(self) -> Any:
        return self.held.untyped_storage()

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {_DEVICE} device type tensor to numpy. Use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo: Any) -> Tensor:
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is saved as what a GPU's tensor is loaded as."""
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{self.held!r} on the stand-in"


class StandIn(TorchDispatchMode):
    """Runs the device's operations on the CPU, and keeps count. It also answers for the device as `torch.cuda` does.

    Attributes:
        kernels: how often each operation has run on the device, views aside. Copies to and from it count, and
            a graph's replay counts once, as `graph`.
        captured: the same for the operations that were recorded in a graph, and not run.
        views: the same for the operations that launch nothing, as they only describe memory anew.
        allocated: the bytes of its live tensors. What a kernel needs while it runs is not seen.
        peak: the most that `allocated` has been.
        waits: how often it was synchronised.
    """

    device = _DEVICE

    def __init__(self, memory: int) -> None:
        super().__init__()
        self.kernels: Counter[str] = Counter()
        self.views: Counter[str] = Counter()
        self.captured: Counter[str] = Counter()
        self.capturing: Graph | None = None
        self.memory, self.allocated, self.peak, self.waits = memory, 0, 0, 0
        self._storages: dict[int, weakref.ref] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # hiding from the compiler takes a second of imports, and time in every operation

    def synchronize(self, device: Any = None) -> None:
        if self.capturing:
            self.capturing.refuse("waiting for the device")
        self.waits += 1

    def CUDAGraph(self) -> Graph:
        return Graph(self)

    def graph_pool_handle(self) -> None:
        """Each graph has memory of its own."""

    def current_stream(self, device: Any = None) -> SimpleNamespace:
        """All work is done at once, so no stream has to wait."""
        return SimpleNamespace(wait_stream=lambda other: None)

    Stream = current_stream

    def stream(self, stream: Any) -> AbstractContextManager[None]:
        return nullcontext()

    def mem_get_info(self, device: Any = None) -> tuple[int, int]:
        return self.memory - self.allocated, self.memory

    def get_device_name(self, device: Any = None) -> str:
        return "a stand-in on the CPU"

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        ours: list[_Held] = []
        strays: list[Tensor] = []
        plain, options = _unwrapped(args, ours, strays), kwargs or {}
        options = {name: _unwrapped(value, ours, strays) for name, value in options.items()}
        target = options.get("device")
        arrives = target is not None and target.type == _DEVICE.type
        if not ours and not arrives:
            return func(*plain, **options)

        kind = _kind(func)
        if strays:
            _check_mixing(kind, args, strays)
        if kind.writes and isinstance(args[0], Tensor) and not isinstance(args[0], _Held) and kind.name != "copy_":
            raise RuntimeError(f"{kind.name} cannot write a result from {_DEVICE} to a tensor on the cpu")
        options = options | {"device": _CPU} if arrives else options
        if (graph := self.capturing) and not kind.is_view:
            leaves = target is not None and not arrives
            graph.vet(func, kind.name, plain, leaves or bool(strays and kind.name in _COPIES + _INDEXING))
            self.captured[kind.name] += 1
            result = graph.record(func, plain, options, strays)
        else:
            (self.views if kind.is_view else self.kernels)[kind.name] += 1
            result = func(*plain, **options)
        if target is not None and not arrives:
            return result
        return self._wrapped(result, kind, [*ours, *strays])

    def _wrapped(self, result: Any, kind: "_Kind", operands: list[Tensor]) -> Any:
        if isinstance(result, list | tuple):
            return type(result)([self._wrapped(each, kind, operands) for each in result])
        if not isinstance(result, Tensor):
            return result
        for operand in operands if kind.writes else ():
            if getattr(operand, "held", operand) is result:
                if operand.shape != result.shape or operand.stride() != result.stride():  # as by `squeeze_` or `out=`
                    reshaped = _Held.around(result)
                    with torch._C._DisableTorchDispatch():
                        operand.data = reshaped
                return operand
        if not kind.is_view:
            self._follow(result)
        return _Held.around(result)

    def _follow(self, values: Tensor) -> None:
        storage = values.untyped_storage()
        if (key := id(storage)) in self._storages:
            return
        size = storage.nbytes()
        if self.allocated + size > self.memory:
            raise torch.OutOfMemoryError(f"the stand-in is out of memory: it has {self.memory:,} bytes")

        def release(_: Any) -> None:
            del self._storages[key]
            self.allocated -= size

        self._storages[key] = weakref.ref(storage, release)
        self.allocated += size
        self.peak = max(self.peak, self.allocated)


@contextmanager
def stand_in(memory: int = 2**34) -> Iterator[StandIn]:
    """Within this, and in this thread, the result's `device` works like a GPU with `memory` bytes.

    Example:
        >>> from torchbandit.testing.stand_in import stand_in
        >>> with stand_in() as gpu:
        ...     twos = torch.ones(4, device=gpu.device).view(2, 2) * 2
        ...     twos.is_cpu, gpu.kernels.total(), gpu.views.total(), gpu.peak, twos.tolist()
        (False, 2, 1, 32, [[2.0, 2.0], [2.0, 2.0]])
    """
    lifted = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)  # or `torch.tensor(..., device=)` would go around the mode
    try:
        with (
            StandIn(memory) as mode,
            mock.patch.object(torch, _DEVICE.type, mode, create=True),
            mock.patch.object(stateful, "PLAIN_TYPES", (*stateful.PLAIN_TYPES, _Held)),
            torch.autograd.set_multithreading_enabled(False),  # autograd has no thread for this device
        ):
            yield mode
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)


class _Kind(NamedTuple):
    name: str
    is_view: bool
    writes: bool


@cache
def _kind(operator: Any) -> _Kind:
    name = operator.overloadpacket.__name__
    is_view = operator.is_view or torch.Tag.inplace_view in operator.tags or name == "_unsafe_view"
    return _Kind(name, is_view, operator._schema.is_mutable)


def _unwrapped(value: Any, ours: list[_Held], strays: list[Tensor]) -> Any:
    """`value` with CPU tensors in place of the device's. It notes both kinds."""
    if type(value) is _Held:
        ours.append(value)
        return value.held
    if type(value) in (list, tuple):
        return [_unwrapped(item, ours, strays) for item in value]
    if isinstance(value, Tensor):
        strays.append(value)
    return value


def _check_mixing(kind: _Kind, args: Any, strays: list[Tensor]) -> None:
    """Of the CPU's tensors, a GPU takes one to copy, one with no axes, and indices into a tensor of its own."""
    if kind.name in _COPIES or kind.name.endswith("_like") or kind.name.startswith("new_"):
        return  # the last two read only a shape
    if kind.name in _INDEXING:
        indices = args[1] if isinstance(args[0], _Held) else ()
        refused = any(
            stray is args[0] or (stray.ndim and not any(stray is each for each in indices)) for stray in strays
        )
    else:
        refused = any(stray.ndim for stray in strays)
    if refused:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {kind.name} found {_DEVICE} and cpu")
