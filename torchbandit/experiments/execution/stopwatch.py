"""Where an experiment's time goes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchbandit.core.devices import clock


class Stopwatch:
    """Seconds by activity, the work of `device` included. An activity inside another is not counted twice."""

    def __init__(self, seconds: dict[str, float], device: str | torch.device = "cpu") -> None:
        self.seconds, self.device = seconds, torch.device(device)

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        start, counted = clock(self.device), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[activity] = self.seconds.get(activity, 0.0) + clock(self.device) - start - inner
