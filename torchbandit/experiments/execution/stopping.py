"""Ctrl-C and SIGTERM, put off until a checkpoint can be written."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class Stopped(KeyboardInterrupt):
    """A signal ended the experiment, and its progress is saved."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.number,)


@contextmanager
def deferred_signals(enabled: bool, numbers: Sequence[int] = (signal.SIGINT, signal.SIGTERM)) -> Iterator[list[int]]:
    """Gives a list that collects the signals received. A second Ctrl-C is not put off."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    enabled = enabled and threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in numbers if enabled}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
