"""Random numbers that do not come from a `Stream`: seeding their generators, and noticing a draw."""

import gc
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from torchbandit.core import registry
from torchbandit.core.stream import Stream


@contextmanager
def torch_seeded(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator, and put its state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def all_seeded(*numbers: int) -> Iterator[None]:
    """The same for Python's and NumPy's generators too, with one seed made from all of `numbers`."""
    seed = int(np.random.SeedSequence(numbers).generate_state(1)[0])
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        with torch_seeded(seed):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


_STATE_OF: dict[type, Callable[[Any], Any]] = {
    random.SystemRandom: lambda _: object(),  # it has none, so it always seems to have drawn
    random.Random: random.Random.getstate,
    np.random.RandomState: lambda generator: pickle.dumps(generator.get_state(legacy=False)),
    np.random.Generator: lambda generator: pickle.dumps(generator.bit_generator.state),
    torch.Generator: lambda generator: generator.get_state().numpy().tobytes(),
    Stream: lambda stream: stream.reads.count,
}
_NEW_GENERATORS = {kind.__name__ for kind in _STATE_OF} | {"default_rng", "secrets", "urandom", "uuid4"}
_DEEPEST, _LONGEST = 6, 64  # references from a part, and items of a list


class DrawDetector:
    """Notices whether any of `parts` draws from now on. A part that declares `stochastic` is taken at its word."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.suspects = [part for part in parts if part.stochastic is not False]
        self.states = self._states() if self.suspects else None

    def has_drawn(self) -> bool:
        return bool(self.suspects) and (any(part.stochastic for part in self.suspects) or self.states != self._states())

    def _states(self) -> list[Any]:
        """Of the parts' streams, the global generators, and every generator that the parts can name."""
        if not (silent := [part for part in self.suspects if part.stochastic is None]):
            return []
        on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        generators = [torch.default_generator, *on_gpus, *_within_reach(silent)]
        if any(map(_makes_a_generator, generators)):
            return [object()]  # one that lives for a call leaves no state to compare
        own = [state(each) for each in generators for kind, state in _STATE_OF.items() if isinstance(each, kind)]
        legacy = np.random.get_state(legacy=False)
        return [*own, random.getstate(), pickle.dumps(legacy)]


def _makes_a_generator(value: Any) -> bool:
    if not isinstance(value, FunctionType) or value.__name__ in ("__init__", "setup") or _is_library(value):
        return False
    return not _NEW_GENERATORS.isdisjoint(_names_in(value.__code__))


def _is_library(code: type | FunctionType) -> bool:
    return registry.is_shipped(code) or str(code.__module__).partition(".")[0] in ("torch", "numpy", "builtins")


def _within_reach(parts: list[Any]) -> Iterable[Any]:
    found, latest = {id(part): part for part in parts}, parts
    for _ in range(_DEEPEST):
        latest = [
            found.setdefault(id(each), each) for value in latest for each in _named_by(value) if id(each) not in found
        ]
    return found.values()


def _named_by(value: Any) -> Iterable[Any]:
    if isinstance(value, (int, float, str, torch.Tensor, np.ndarray, ModuleType, *_STATE_OF)):
        return ()
    if isinstance(value, (list, tuple, dict)):
        return () if len(value) > _LONGEST else value.values() if isinstance(value, dict) else value
    if isinstance(value, (type, FunctionType)) and _is_library(value):
        return ()
    if isinstance(value, FunctionType):
        names = _names_in(value.__code__)
        named = [value.__globals__.get(name) for name in names]
        named += [vars(each).get(name) for each in named if isinstance(each, ModuleType) for name in names]
        return (*named, *gc.get_referents(*value.__closure__ or ()), *(value.__defaults__ or ()))
    if isinstance(value, type):
        return (*vars(value).values(), *value.__bases__)
    return (*getattr(value, "__dict__", {}).values(), type(value), getattr(value, "__self__", None))


@cache
def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return (*code.co_names, *inner)
