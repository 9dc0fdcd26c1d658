"""The processes that share an experiment's runs."""

from collections.abc import Callable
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
