"""The base of everything that plugs into a `Learner`."""

import inspect
from typing import Any, Self

import numpy as np
import torch

from torchbandit.core.stateful import Stateful, is_plain
from torchbandit.errors import InputError
from torchbandit.numerics.stream import Stream
from torchbandit.problem import Problem

_KNOWN: dict[str, type["Part"]] = {}


class Part(Stateful):
    """Takes its settings in `__init__` and allocates its state in `setup`.

    Keep state in buffers with a leading `runs` axis, or in plain attributes, and draw from `self.stream`.
    Saving, moving between devices and batching then need no code of yours.
    """

    problem: Problem
    stream: Stream
    _arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        _KNOWN[_stored_name(cls)] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        vars(part)["_arguments"] = {"args": list(args), "kwargs": kwargs}
        return part

    def __init__(self) -> None:
        super().__init__()

    def setup(self) -> None:
        """Allocate state, or refuse a problem that this part cannot serve. `problem` and `stream` are set."""

    def revise(self, problem: Problem) -> None:
        """Follow a change while running: more arms, another budget or a later horizon."""
        self.problem = problem

    def bind(self, problem: Problem, stream: Stream) -> Self:
        """This part, set up for a problem. One that already serves a learner gives a fresh twin instead."""
        arguments = self._arguments
        part = type(self)(*arguments["args"], **arguments["kwargs"]) if hasattr(self, "problem") else self
        part.problem, part.stream = problem, stream
        part.setup()
        return part

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items() if np.isscalar(value))

    def _settings(self) -> dict[str, Any]:
        call = inspect.signature(type(self).__init__).bind(self, *self._arguments["args"], **self._arguments["kwargs"])
        call.apply_defaults()
        return dict(list(call.arguments.items())[1:])


def to_recipe(value: Any) -> Any:
    """A part as plain data: its class name and the arguments that it was built with."""
    if isinstance(value, Part):
        return {"part": _stored_name(type(value)), **to_recipe(value._arguments)}
    if isinstance(value, np.ndarray | np.generic):
        return torch.tensor(value) if value.ndim else value.item()
    if isinstance(value, dict):
        return {key: to_recipe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_recipe(item) for item in value]
    if not is_plain(value):
        raise InputError(f"a part's arguments must be numbers, text, arrays or parts to be saved, got {value!r}")
    return value


def from_recipe(value: Any) -> Any:
    """Undo `to_recipe`. Only parts that the program has already defined are built: nothing is imported."""
    if isinstance(value, list):
        return [from_recipe(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() != {"part", "args", "kwargs"}:
        return {key: from_recipe(item) for key, item in value.items()}
    if value["part"] not in _KNOWN:
        raise InputError(f"the checkpoint uses the part {value['part']}: import its module before loading")
    return _KNOWN[value["part"]](*from_recipe(value["args"]), **from_recipe(value["kwargs"]))


def _stored_name(cls: type) -> str:
    # Shipped parts leave their file out, so that moving one breaks no checkpoint.
    module = "torchbandit" if cls.__module__.startswith("torchbandit.") else cls.__module__
    return f"{module}.{cls.__qualname__}"
