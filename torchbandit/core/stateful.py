"""An `nn.Module` that holds a learner's running state, where `nn.Module` expects weights."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from itertools import chain
from types import NoneType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

# For methods that allocate state: a tensor made under inference mode could not be updated outside it.
lasting = torch.inference_mode(False)

PLAIN_TYPES: tuple[type, ...] = (bool, int, float, str, Tensor)


def is_plain(value: Any) -> bool:
    """Whether `torch.load(weights_only=True)` reads `value` back."""
    if type(value) is dict:
        return is_plain(list(value)) and is_plain(list(value.values()))
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in PLAIN_TYPES


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A plain value with `function` applied to each tensor in it; the same object if that changes none."""
    if isinstance(value, Tensor):
        return function(value)
    if not isinstance(value, dict | list | tuple):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [map_tensors(function, item) for item in old]
    if all(before is after for before, after in zip(old, new, strict=True)):
        return value
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)


class _Shortcut:
    """Finds a buffer or a submodule without the failed lookup that comes before `__getattr__`."""

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def __get__(self, module: Any, owner: Any = None) -> Any:
        try:
            return module.__dict__[self.kind][self.name]
        except KeyError:
            raise AttributeError(self.name) from None


class Stateful(nn.Module):
    """Differs from `nn.Module` in four ways.

    - Tensors keep their dtype under `.float()` and `.half()`: sums of a million plays need float64.
    - A loaded buffer takes the shape and dtype that it was saved with, or None. All that is loaded ends up on
      the module's device, wherever it was saved.
    - Attributes that hold plain values or a torch optimizer are saved and moved along with the buffers.
    - A class declares its capabilities. A subclass has code of its own, so it does not inherit them.
    """

    capturable = False
    _CAPABILITIES: ClassVar[dict[str, Any]] = {"capturable": False}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, default in cls._CAPABILITIES.items():
            setattr(cls, name, vars(cls).get(name, default))

    # `nn.Module` spends microseconds on each attribute, which is much of a single decision's time.
    if not TYPE_CHECKING:

        def __getattr__(self, name):
            own = self.__dict__
            for kind in ("_buffers", "_modules"):
                if name in own.get(kind, ()):
                    if type(self).__module__.startswith("torchbandit.") and not hasattr(type(self), name):
                        setattr(type(self), name, _Shortcut(kind, name))
                    return own[kind][name]
            return super().__getattr__(name)

        def __setattr__(self, name, value):
            if type(value) in (int, bool, NoneType) and name in self.__dict__:
                self.__dict__[name] = value
            elif type(value) is Tensor and name in self.__dict__.get("_buffers", ()):
                self._buffers[name] = value
            else:
                super().__setattr__(name, value)

    def _plain_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NO_STATE and is_plain(value)}

    def _trainers(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Optimizer | LRScheduler)}

    def _home(self) -> torch.device | None:
        """The device of its tensors, or None if it has none or keeps them on several."""
        devices = {tensor.device for tensor in chain(self.buffers(), self.parameters())}
        return devices.pop() if len(devices) == 1 else None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(value: Tensor) -> Tensor:
            moved = fn(value)
            return moved if moved.dtype == value.dtype else value.to(moved.device)

        before = list(self.parameters())
        super()._apply(move_only, recurse)
        vars(self).update(map_tensors(move_only, self._plain_attributes()))
        for trainer in self._trainers().values():
            if isinstance(trainer, Optimizer):
                _follow(trainer, dict(zip(before, self.parameters(), strict=False)))
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any) -> None:
        # Some state has no tensor yet to be copied into, and only `to` knows all of it. So that follows the children.
        self._load_state_dict_post_hooks[_GOING_HOME] = partial(_go_home, self._home())
        plain = state_dict.get(prefix + "_extra_state", {})
        for name, buffer in self._buffers.items():
            if (saved := state_dict.get(prefix + name)) is not None:
                self._buffers[name] = saved.to(saved.device if buffer is None else buffer.device, copy=True)
            elif type(plain.get(name)) in (int, float) and buffer is not None:  # a count that has become a tensor
                self._buffers[name] = state_dict[prefix + name] = torch.full_like(buffer, plain[name])
            elif name in plain:
                self._buffers[name] = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def get_extra_state(self) -> dict[str, Any]:
        unset = {name: None for name, buffer in self._buffers.items() if buffer is None}
        trainers = {name: trainer.state_dict() for name, trainer in self._trainers().items()}
        plain = map_tensors(lambda value: value.detach() if value.requires_grad else value, self._plain_attributes())
        return plain | unset | ({_TRAINERS: trainers} if trainers else {})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state, trainers = deepcopy(state), self._trainers()
        for name, saved in state.pop(_TRAINERS, {}).items():
            if name in trainers:
                trainers[name].load_state_dict(saved)
            else:
                warnings.warn(f"{type(self).__name__}.{name} is not restored: create it in setup", stacklevel=2)
        vars(self).update({name: value for name, value in state.items() if name not in self._buffers})


def _go_home(device: torch.device | None, module: nn.Module, keys: Any) -> None:
    if device is not None:
        module.to(device)


def _follow(optimizer: Optimizer, successors: dict[nn.Parameter, nn.Parameter]) -> None:
    """Point `optimizer` at its parameters after a move, which may have replaced them, and take its moments along."""
    state = optimizer.state_dict()
    for group in optimizer.param_groups:
        group["params"] = [successors.get(parameter, parameter) for parameter in group["params"]]
    optimizer.load_state_dict(state)


_GOING_HOME = -1  # torch numbers its own hooks from 0
_TRAINERS = "(trainers)"  # no attribute can have this name
_NO_STATE = {*vars(nn.Module()), "_arguments", "_as_built", "_changes"}
