"""A refit that runs beside the requests."""

import threading
from collections.abc import Callable
from typing import Any

from torchbandit.clusterers.base import Clustering
from torchbandit.core.belief import Belief
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.problem import Problem

_LARGE = 250_000  # arms x outputs x features squared, from which a refit takes tenths of a second
_LEAST_LAG = 32  # rounds


class Refitting:
    """One fit of `statistics`, begun at once. The estimator is busy with it, so `belief` serves meanwhile."""

    def __init__(self, fit: Callable[[Statistics], Clustering], statistics: Statistics, belief: Belief) -> None:
        self.fit, self.statistics, self.belief = fit, statistics, belief
        self._outcome: Clustering | Exception | None = None
        self._thread = threading.Thread(target=self._work, name="torchbandit-refit")
        self._thread.start()

    def can_go_on(self, waiting: int) -> bool:
        """Whether it is still at work, and the `waiting` rounds of feedback are few enough to wait on."""
        return self._thread.is_alive() and waiting <= max(self.statistics.rounds / 2, _LEAST_LAG)

    def result(self) -> Clustering:
        """Wait for it."""
        self._thread.join()
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome or self.fit(self.statistics)  # a forked process does not get the thread

    def _work(self) -> None:
        try:
            self._outcome = self.fit(self.statistics)
        except Exception as error:
            self._outcome = error


def checked_choice(background_refits: Any) -> bool | None:
    if background_refits is not None and not isinstance(background_refits, bool):
        raise InputError(f"background_refits must be True, False or None, got {background_refits!r:.80}")
    return background_refits


def is_wanted(choice: bool | None, problem: Problem) -> bool:
    """A small problem's refits are quick, and in the calls they leave its decisions repeatable."""
    return problem.arms * problem.outputs * problem.features**2 >= _LARGE if choice is None else choice
