"""What a learner is played against. Only the environment knows the truth."""

from typing import NamedTuple, Self

from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.numerics.stream import Stream
from torchbandit.problem import Problem


class Optimum(NamedTuple):
    """OPT over the whole horizon and all arms, and its error; both [runs]."""

    value: Tensor
    error: Tensor


class Environment(Stateful):
    """A function of (seed, run, round): it keeps no state between rounds and never reacts to the learner.

    `__init__` takes settings and sets `problem`; `setup` draws each run's instance from `self.stream`.

    Attributes:
        labels: the true clusters [runs, arms], where there are any.
    """

    problem: Problem
    stream: Stream
    labels: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("labels", None)

    def start(self, runs: int = 1, seed: int = 0, first_run: int = 0) -> Self:
        """Draw the instances of runs `first_run` onward. Move to a device after this."""
        self.stream = Stream(seed, runs, first_run).child("environment")
        self.cpu().setup()
        return self

    def setup(self) -> None:
        """Draw each run's instance, into buffers."""

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, Tensor | None]:
        """A block's contexts [runs, rounds, arms or 1, features], and available [runs, rounds, arms] or None."""
        raise NotImplementedError

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """What `arms` [runs, rounds] yield, given their own `contexts` [runs, rounds, features].

        Returns the outcomes [runs, rounds, 1 + resources] and the expected reward [runs, rounds].
        Entries for a no-op (-1) are ignored.
        """
        raise NotImplementedError

    def optimum(self) -> Optimum:
        """The benchmark that regret is measured from."""
        raise NotImplementedError
