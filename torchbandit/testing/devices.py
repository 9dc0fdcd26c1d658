"""Evidence, without a GPU, that code would run on one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class OneDevice(TorchDispatchMode):
    """Fails on an operation that mixes devices or uses torch's own random generator."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A CPU tensor with no axes is how a Python number travels, and any device takes it.
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {tensor.device.type for tensor in tensors if tensor.ndim or not tensor.is_cpu}
        if len(devices) > 1:
            raise AssertionError(f"{func} mixes the devices {sorted(devices)}: create tensors with device=")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise AssertionError(f"{func} draws from torch's generator: draw from self.stream")
        return func(*args, **(kwargs or {}))


@contextmanager
def stray_tensors_caught() -> Iterator[None]:
    """For state on the CPU: a tensor made without a device lands on `meta`, and fails when it meets that state."""
    with torch.device("meta"), OneDevice():
        yield


@contextmanager
def host_syncs_caught() -> Iterator[None]:
    """For state on `meta`, which holds no values: reading one, as would make a GPU wait, fails."""
    try:
        with OneDevice():
            yield
    except (RuntimeError, NotImplementedError) as error:
        raise AssertionError(f"a value was read between refits, which makes a GPU wait: {error}") from error
