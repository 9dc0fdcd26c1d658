"""Steps that a GPU replays as CUDA graphs, in one launch each.

A step is a function that changes some state and returns nothing. It runs eagerly the first time that it meets given
shapes and Python numbers, is captured the second time, and is replayed from then on. A graph knows addresses and not
names, so each tensor of the state gets a fixed buffer, and whatever a step rebinds is copied back there.
"""

import gc
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import NoneType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbandit.core.devices import backend
from torchbandit.core.stateful import Stateful
from torchbandit.garbage import uncollected

Scope = dict[str, Any]  # a module's attributes or buffers, or any dict in which a step keeps state
State = dict[tuple[int, str], Any]  # by the number of a scope and a name in it

_MOST_KEYS = 1000  # a part that keeps time in Python never meets the same numbers twice
_active: ContextVar["Graphs | None"] = ContextVar("graphs", default=None)


class CaptureWarning(UserWarning):
    """A run on a GPU is slower than it could be, since some of it is not replayed."""


class _Layout(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype


class _Graph(NamedTuple):
    replay: Callable[[], None]
    inputs: list[Tensor]
    after: State


class Graphs:
    """The captured steps of one simulation. If a capture fails, every step runs eagerly from then on.

    Attributes:
        replays: how many there have been.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.backend, self.failed, self.replays = device, backend(device), False, 0
        gc.collect()  # the graphs of an earlier simulation hold their memory until then
        # Nothing in the pool outlives a replay, so all graphs share it.
        self._pool, self._stream = self.backend.graph_pool_handle(), self.backend.Stream(device)
        self._rehearsed: dict[Hashable, State] = {}
        self._graphs: dict[Hashable, _Graph] = {}
        self._buffers: dict[Hashable, Tensor] = {}
        self._addresses: set[int] = set()

    @staticmethod
    def work_on(device: torch.device) -> bool:
        return hasattr(backend(device), "CUDAGraph")

    def run(self, step: Callable[..., None], scopes: Sequence[Scope], *arguments: Any) -> None:
        """Have the effect of `step(*arguments)`, which keeps all its state in `scopes`."""
        with activated(None):  # a step within a step is part of its graph
            if self.failed:
                return step(*arguments)
            before, given = _state(scopes), tree_leaves(arguments)
            key = step, frozenset(_layouts(before).items()), tuple(map(_layout, given))
            if key not in self._rehearsed:
                return self._rehearse(key, step, scopes, arguments)
            self._settle(scopes, before)
            if (graph := self._graphs.get(key) or self._capture(key, step, scopes, arguments)) is None:
                return step(*arguments)
        for buffer, value in zip(graph.inputs, _tensors(given), strict=True):
            buffer.copy_(value)
        graph.replay()
        for scope, name in before.keys() - graph.after.keys():
            del scopes[scope][name]
        for (scope, name), value in graph.after.items():
            scopes[scope][name] = value
        self.replays += 1
        return None

    def release(self, scopes: Sequence[Scope]) -> None:
        """Give the state tensors of its own, for eager code that may keep them. A replay would overwrite a buffer."""
        for (scope, name), value in _state(scopes).items():
            if isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._addresses:
                scopes[scope][name] = value.clone()

    def _rehearse(
        self, key: Hashable, step: Callable[..., None], scopes: Sequence[Scope], arguments: tuple[Any, ...]
    ) -> None:
        """This also lets CUDA's libraries load their kernels, and make their workspaces for the stream."""
        nested = _nested(scopes)
        with self._aside():
            step(*arguments)
        for name in (name for name, tensors in _nested(scopes).items() if _ids(tensors) != _ids(nested.get(name, []))):
            self._give_up(f"`{name[1]}` keeps tensors that change in a list or a dict; make each a buffer")
        if len(self._rehearsed) < _MOST_KEYS:
            self._rehearsed[key] = _layouts(_state(scopes))

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """On the stream that captures, in turn with the caller's."""
        self._stream.wait_stream(own := self.backend.current_stream(self.device))
        try:
            with self.backend.stream(self._stream):
                yield
        finally:
            own.wait_stream(self._stream)

    def _give_up(self, cause: object) -> None:
        self.failed = True
        warnings.warn(f"a step could not be captured, so the run goes on eagerly: {cause}", CaptureWarning, 2)

    @uncollected()  # freeing another graph would spoil the capture
    def _capture(
        self, key: Hashable, step: Callable[..., None], scopes: Sequence[Scope], arguments: tuple[Any, ...]
    ) -> _Graph | None:
        """Capturing computes nothing, so the state is whole again once its names are bound as they were."""
        bindings = [dict(scope) for scope in scopes]
        try:
            inputs, graph = tree_map_only(Tensor, torch.empty_like, arguments), self.backend.CUDAGraph()
            for (scope, name), layout in self._rehearsed[key].items():
                if isinstance(layout, _Layout):
                    self._buffer(scopes[scope], name, layout)  # now, or it would lie in the pool
            self.backend.synchronize(self.device)
            with self._aside():
                graph.capture_begin(self._pool, capture_error_mode="thread_local")
                try:
                    step(*inputs)
                    if _layouts(after := _state(scopes)) != self._rehearsed[key]:
                        raise RuntimeError("the step did not repeat itself, so it has state that is not in a tensor")
                    self._settle(scopes, after)
                finally:
                    graph.capture_end()
            self._graphs[key] = _Graph(graph.replay, _tensors(tree_leaves(inputs)), _state(scopes))
        except Exception as error:  # a driver's faults come as many types
            self._give_up(error.__context__ or error)
        finally:
            for names, bound in zip(scopes, bindings, strict=True):
                names.clear()
                names.update(bound)
        return self._graphs.get(key)

    def _settle(self, scopes: Sequence[Scope], state: State) -> None:
        """Move every tensor of the state into its fixed buffer."""
        moves = []
        for (scope, name), value in state.items():
            if isinstance(value, Tensor) and value is not (buffer := self._buffer(scopes[scope], name, _layout(value))):
                overwritten = value.untyped_storage().data_ptr() in self._addresses
                moves.append((buffer, value.clone() if overwritten else value))
                scopes[scope][name] = buffer
        for buffer, value in moves:
            buffer.copy_(value.detach())

    def _buffer(self, scope: Scope, name: str, layout: _Layout) -> Tensor:
        if (buffer := self._buffers.get(key := (id(scope), name, layout))) is None:
            buffer = self._buffers[key] = torch.empty(layout.shape, dtype=layout.dtype, device=self.device)
            self._addresses.add(buffer.untyped_storage().data_ptr())
        return buffer


@contextmanager
def activated(graphs: Graphs | None) -> Iterator[None]:
    """Let `replay` use these graphs."""
    before = _active.set(graphs)
    try:
        yield
    finally:
        _active.reset(before)


def replay(part: Stateful, step: Callable[..., None], *arguments: Any) -> None:
    """A `step` of a part's refit: through a graph within a simulation on a GPU, if the part can be captured."""
    if part.capturable and (graphs := _active.get()):
        graphs.run(step, scopes_of([part]), *arguments)
    else:
        step(*arguments)


def scopes_of(modules: Iterable[nn.Module]) -> list[Scope]:
    """All that these modules and their submodules hold."""
    every = dict.fromkeys(inner for module in modules for inner in module.modules())
    return [scope for module in every for scope in (vars(module), module._buffers)]


def _state(scopes: Sequence[Scope]) -> State:
    return {
        (number, name): value
        for number, scope in enumerate(scopes)
        for name, value in scope.items()
        if isinstance(value, (Tensor, int, float, str, NoneType))
    }


def _nested(scopes: Sequence[Scope]) -> State:
    """The tensors within containers, which get no fixed buffers."""
    return {
        (number, name): _tensors(tree_leaves(value))
        for number, scope in enumerate(scopes)
        for name, value in scope.items()
        if type(value) in (dict, list, tuple) and name != "_buffers"
    }


def _ids(values: Iterable[Any]) -> list[int]:
    return list(map(id, values))


def _layout(value: Any) -> Any:
    return _Layout(value.shape, value.dtype) if isinstance(value, Tensor) else value


def _layouts(state: State) -> State:
    return {place: _layout(value) for place, value in state.items()}


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    return [value for value in values if isinstance(value, Tensor)]
