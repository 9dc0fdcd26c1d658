"""An `nn.Module` that holds a learner's running state, where `nn.Module` expects weights."""

from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

# For methods that allocate state: a tensor made under inference mode could not be updated outside it.
lasting = torch.inference_mode(False)


def is_plain(value: Any) -> bool:
    """Whether `torch.load(weights_only=True)` reads `value` back."""
    if type(value) is dict:
        return is_plain(list(value)) and is_plain(list(value.values()))
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str, Tensor)


class Stateful(nn.Module):
    """Differs from `nn.Module` in three ways.

    - Buffers keep their dtype under `.float()` and `.half()`: sums of a million plays need float64.
    - A loaded buffer takes the shape and dtype that it was saved with, or None.
    - Attributes that hold plain values, such as a counter, are saved along with the buffers.
    """

    # `nn.Module` spends microseconds on each attribute, which is much of a single decision's time.
    if not TYPE_CHECKING:

        def __getattr__(self, name):
            for kind in ("_buffers", "_modules"):
                if name in (members := self.__dict__.get(kind, ())):
                    return members[name]
            return super().__getattr__(name)

        def __setattr__(self, name, value):
            if type(value) is int and name in self.__dict__:
                self.__dict__[name] = value
            else:
                super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(value: Tensor) -> Tensor:
            moved = fn(value)
            return moved if moved.dtype == value.dtype else value.to(moved.device)

        return super()._apply(move_only, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any) -> None:
        plain = state_dict.get(prefix + "_extra_state", {})
        for name, buffer in self._buffers.items():
            if (saved := state_dict.get(prefix + name)) is not None:
                self._buffers[name] = saved.to(saved.device if buffer is None else buffer.device, copy=True)
            elif name in plain:
                self._buffers[name] = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def get_extra_state(self) -> dict[str, Any]:
        unset = {name: None for name, buffer in self._buffers.items() if buffer is None}
        plain = {name: value for name, value in vars(self).items() if name not in _OF_ANY_MODULE and is_plain(value)}
        return plain | unset

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update({name: deepcopy(value) for name, value in state.items() if name not in self._buffers})


_OF_ANY_MODULE = {*vars(nn.Module()), "_arguments"}
