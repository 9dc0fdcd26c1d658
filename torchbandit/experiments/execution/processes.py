"""The processes that share an experiment's runs, and the signals that stop them."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed

from torchbandit.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    """This process among the others. The first one alone reads and writes files."""

    device: torch.device
    rank: int = 0
    count: int = 1
    on_this_node: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, in order of rank. Unlike tensors, objects may differ in size."""
        values = [value] * self.count
        try:
            if self.count > 1:
                torch.distributed.all_gather_object(values, value)
        except RuntimeError as error:
            raise InputError(f"lost contact with another process; resume to go on: {error}") from error
        return values

    def on_first(self, action: Callable[[], T]) -> T:
        """Act in the first process, and give all of them its result or its refusal."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except InputError as error:
                outcome = error
        if isinstance(outcome := self.gather(outcome)[0], InputError):
            raise outcome
        return outcome


def is_first() -> bool:
    """Whether this process speaks for the experiment."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return not distributed or torch.distributed.get_rank() == 0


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
