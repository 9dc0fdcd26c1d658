"""Evidence, without a GPU, that code would run on one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

_MOVES = ("to", "type_as")
_COPIES_AND_INDEXING = ("copy_", "__getitem__", "__setitem__")  # a GPU takes CPU tensors in these
_ATEN_INDEXING = ("aten.index.", "aten.index_put", "aten.copy_")


class _Strays(TorchFunctionMode):
    """Follows tensors that were made without a device, and fails when one meets a tensor that has a device."""

    def __init__(self) -> None:
        super().__init__()
        self.strays = WeakTensorKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        tensors = _tensors((args, kwargs))
        placed = [tensor for tensor in tensors if tensor not in self.strays]
        given_a_device = kwargs.get("device") is not None or any(isinstance(arg, torch.device) for arg in args)
        if given_a_device or (name in _MOVES and placed):
            return result.clone() if isinstance(result, Tensor) and result in self.strays else result
        if not placed:
            self.strays.update(dict.fromkeys(_tensors(result), True))
        elif name not in _COPIES_AND_INDEXING and any(tensor.ndim and tensor in self.strays for tensor in tensors):
            raise AssertionError(f"{name} mixes the devices of a GPU and the CPU: create tensors with device=")
        return result


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices or uses torch's own random generator."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A CPU tensor with no axes is how a Python number travels, and any device takes it.
        devices = {tensor.device.type for tensor in _tensors((args, kwargs)) if tensor.ndim or not tensor.is_cpu}
        if len(devices) > 1 and not (str(func).startswith(_ATEN_INDEXING) and not args[0].is_cpu):
            raise AssertionError(f"{func} mixes the devices {sorted(devices)}: create tensors with device=")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise AssertionError(f"{func} draws from torch's generator: draw from self.stream")
        return func(*args, **(kwargs or {}))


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


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
