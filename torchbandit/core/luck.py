"""Whether a decision took random numbers that its propensity does not count."""

import random
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import nn

from torchbandit.core import registry
from torchbandit.numerics.stream import Stream

_STATE_OF: dict[type, Callable[[Any], Any]] = {
    random.Random: random.Random.getstate,
    np.random.RandomState: lambda generator: _legacy_state(generator.get_state()),
    np.random.Generator: lambda generator: repr(generator.bit_generator.state),
    torch.Generator: lambda generator: generator.get_state().numpy().tobytes(),
}


class Luck:
    """Notices when a part other than the chooser draws. Nobody then knows the chance of a choice.

    It watches the learner's streams. For a part from outside this library it also watches the global generators,
    and any that is an attribute of the part or a variable of its module.
    """

    def __init__(self, stream: Stream, parts: Iterable[nn.Module]) -> None:
        self.mark = stream.mark
        self.outsiders = [part for part in parts if not registry.is_shipped(type(part))]
        self.watch()

    def watch(self) -> None:
        self.mark.drawn, self.states = False, self._states()

    def was_used(self) -> bool:
        """Since `watch`."""
        return self.mark.drawn or self.states != self._states()

    def _states(self) -> list[Any]:
        if not self.outsiders:
            return []
        holders = [*self.outsiders, *{sys.modules.get(type(part).__module__) for part in self.outsiders}]
        held = [value for holder in holders for value in getattr(holder, "__dict__", {}).values()]
        on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        generators = [each for each in (*held, torch.default_generator, *on_gpus) if type(each) in _STATE_OF]
        states = [_STATE_OF[type(each)](each) for each in generators]
        return [*states, random.getstate(), _legacy_state(np.random.get_state())]


def _legacy_state(state: Any) -> Any:
    return (state[1].tobytes(), *state[2:]) if isinstance(state, tuple) else repr(state)
