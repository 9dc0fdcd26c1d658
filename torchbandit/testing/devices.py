"""Evidence, without a GPU, that code would run on one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_MOVES = ("to", "type_as")
_COPIES_AND_INDEXING = ("copy_", "__getitem__", "__setitem__")  # a GPU takes CPU tensors in these
_ATEN_INDEXING = ("aten.index.", "aten.index_put", "aten.copy_")


class _Strays(TorchFunctionMode):
    """Follows tensors that were made without a device, and fails when one meets a tensor that has a device."""

    def __init__(self) -> None:
        super().__init__()
        self.strays: WeakValueDictionary[int, Tensor] = WeakValueDictionary()  # by id

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        tensors = _tensors((*args, *kwargs.values()))
        strays = [tensor for tensor in tensors if id(tensor) in self.strays]
        placed = len(strays) < len(tensors)
        if placed and not strays:
            return result
        given_a_device = kwargs.get("device") is not None or any(isinstance(arg, torch.device) for arg in args)
        if given_a_device or (name in _MOVES and placed):
            return result.clone() if id(result) in self.strays else result
        if not placed:
            self.strays.update({id(tensor): tensor for tensor in _tensors([result])})
        elif name not in _COPIES_AND_INDEXING and any(tensor.ndim for tensor in strays):
            raise AssertionError(f"{name} mixes the devices of a GPU and the CPU: create tensors with device=")
        return result


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices or uses torch's own random generator."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = _tensors((*args, *kwargs.values()))
        # A CPU tensor with no axes is how a Python number travels, and any device takes it.
        devices = {"cpu" if each.is_cpu else each.device.type for each in tensors if each.ndim or not each.is_cpu}
        if len(devices) > 1 and not (str(func).startswith(_ATEN_INDEXING) and not args[0].is_cpu):
            raise AssertionError(f"{func} mixes the devices {sorted(devices)}: create tensors with device=")
        if _draws(func):
            raise AssertionError(f"{func} draws from torch's generator: draw from self.stream")
        return func(*args, **kwargs)


@contextmanager
def stray_tensors_caught() -> Iterator[None]:
    """For state on the CPU, which stands in for a GPU's."""
    with _Strays(), OneDevice():
        yield


@contextmanager
def host_syncs_caught() -> Iterator[None]:
    """For state on `meta`, which holds no values: reading one, as would make a GPU wait, fails."""
    try:
        with OneDevice():
            yield
    except (RuntimeError, NotImplementedError) as error:
        raise AssertionError(f"a value was read between refits, which makes a GPU wait: {error}") from error


@cache
def _draws(operator: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in operator.tags


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    """Those among `values`, at any depth. It runs for every operation, where `tree_leaves` would double the time."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple, dict)):
            found += _tensors(value.values() if isinstance(value, dict) else value)
    return found
