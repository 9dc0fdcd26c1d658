"""The base of everything that plugs into a `Learner`."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchbandit.core import registry
from torchbandit.core.draws import torch_seeded
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.core.stream import Stream


class Part(Stateful):
    """Takes its settings in `__init__` and allocates its state in `setup`.

    Keep state in buffers with a leading `runs` axis, in parameters and their optimizer, or in plain attributes,
    and draw from `self.stream`. Saving, moving between devices and batching then need no code of yours.

    Attributes:
        problem: the sizes and budgets. Its `features` counts what the learner's feature map gives.
        stream: this part's own random numbers. `stream.runs` is the number of runs.
        capturable: whether a GPU may replay it in a graph. Then it keeps whatever changes in tensors of fixed shape,
            and takes a count of rounds as a number or as a tensor.
        thread_safe: whether a `Deployment` may copy it, and refit it in a thread.
        stochastic: whether it draws random numbers for a decision, beyond a chooser's stated chances. With None, the
            learner looks for such draws at every decision.
    """

    thread_safe = False
    stochastic: bool | None = None
    _CAPABILITIES: ClassVar[dict[str, Any]] = {"capturable": False, "thread_safe": False, "stochastic": None}

    problem: Problem
    stream: Stream
    _arguments: dict[str, Any]
    _as_built: dict[str, Any]  # its attributes when the constructor returned
    _changes: dict[str, Any]  # those that the user had set anew by the time that it joined a learner

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        registry.register(cls)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_attributes(cls.__init__)  # type: ignore[method-assign]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        vars(part).update(_arguments={"args": list(args), "kwargs": kwargs}, _as_built={})
        return part

    def __init__(self) -> None:
        super().__init__()

    def setup(self) -> None:
        """Allocate state, or refuse a problem that this part cannot serve. `problem` and `stream` are set."""

    def revise(self, problem: Problem) -> None:
        """Follow a change while running: more arms, other bounds, another budget or a later horizon."""
        self.problem = problem

    def bind(self, problem: Problem, stream: Stream) -> Self:
        """This part, set up for a problem. One that already serves a learner gives a fresh twin instead."""
        part = self._twin() if hasattr(self, "problem") else self
        vars(part).update(_changes=part._changed(), _as_built={})
        part.problem, part.stream = problem, stream
        # A user's `nn.Linear` takes its first weights from torch's generator.
        with torch_seeded(int(stream.keys[0])):
            part.setup()
        return part

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items() if np.isscalar(value))

    def _twin(self) -> Self:
        call = self._construction()
        twin = type(self)(*call.args[1:], **call.kwargs)
        for name, value in self._changed().items():
            setattr(twin, name, value)
        return twin

    def _attributes(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if name[0] != "_" and name != "training"}
        return public | vars(self).get("_modules", {}) | vars(self).get("_buffers", {})

    def _changed(self) -> dict[str, Any]:
        """The attributes that were set anew between its construction and its joining a learner."""
        if "_changes" in vars(self):
            return self._changes
        now = self._attributes()
        return {name: now[name] for name, then in self._as_built.items() if not _same(then, now.get(name, then))}

    def _construction(self) -> inspect.BoundArguments:
        """The constructor's arguments, `self` first. An attribute that was set anew stands for its namesake."""
        signature = inspect.signature(type(self).__init__)
        call = signature.bind(self, *self._arguments["args"], **self._arguments["kwargs"])
        call.arguments.update({name: value for name, value in self._changed().items() if name in signature.parameters})
        return call

    def _settings(self) -> dict[str, Any]:
        """Every argument by name, defaults included."""
        call = self._construction()
        call.apply_defaults()
        settings: dict[str, Any] = {}
        for name, value in list(call.arguments.items())[1:]:
            gathers = call.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            settings |= value if gathers else {name: value}
        return settings


def _noting_attributes(constructor: Callable[..., None]) -> Callable[..., None]:
    @wraps(constructor)
    def construct(self: Part, /, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        vars(self)["_as_built"] = self._attributes()

    return construct


def _same(then: Any, now: Any) -> bool:
    if isinstance(then, Tensor) and isinstance(now, Tensor):  # a move replaces a tensor
        return then is now or torch.equal(then.cpu(), now.cpu())
    return then is now or (np.isscalar(then) and np.isscalar(now) and then == now)
