"""A refit that runs beside the requests."""

import os
import threading
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

from torchbandit.clusterers.base import Clustering
from torchbandit.core.belief import Belief
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError

_LARGE = 250_000  # arms x outputs x features squared, from which a refit takes tenths of a second
_LEAST_LAG = 32  # rounds


class Refitting(threading.Thread):
    """One fit of `statistics`, begun at once. The estimator is busy with it, so `belief` serves meanwhile.

    Attributes:
        ended: an event to wait on. An interrupted `join` can leave a running thread marked as stopped.
    """

    def __init__(self, fit: Callable[[Statistics], Clustering], statistics: Statistics, belief: Belief) -> None:
        super().__init__(name="torchbandit-refit", target=copy_context().run, args=(self._work, fit))
        self.statistics, self.belief, self.ended = statistics, belief, threading.Event()
        self.start()

    def can_go_on(self, waiting: int) -> bool:
        """Whether it is still at work, and the `waiting` rounds of feedback are few enough to wait on."""
        return not self.ended.is_set() and waiting <= max(int(self.statistics.rounds) / 2, _LEAST_LAG)

    def _work(self, fit: Callable[[Statistics], Clustering]) -> None:
        try:
            self.outcome: Clustering | BaseException = fit(self.statistics)
        except BaseException as error:
            self.outcome = error
        self.ended.set()


def _let_all_end() -> None:
    """A forked process gets no threads, so it would be left with half of a fit."""
    if not isinstance(threading.current_thread(), Refitting):  # a fit that forks must not wait for itself
        for thread in threading.enumerate():
            if isinstance(thread, Refitting):
                thread.ended.wait()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_let_all_end)


def checked_choice(background_refits: Any) -> bool | None:
    if background_refits is not None and not isinstance(background_refits, bool):
        raise InputError(f"background_refits must be True, False or None, got {background_refits!r:.80}")
    return background_refits


def is_wanted(choice: bool | None, problem: Problem, *fitted: Part) -> bool:
    """A small problem's refits are quick, and in the calls they leave its decisions repeatable.

    Unless asked, the parts to be `fitted` must have declared that they bear a copy and a second thread.
    """
    if choice is not None:
        return choice
    return all(part.thread_safe for part in fitted) and problem.arms * problem.outputs * problem.features**2 >= _LARGE
