"""A made-up routing world for the benchmarks of live use. Hard requests gain most from a dear model."""

from collections.abc import Callable
from typing import Any

import numpy as np

import torchbandit as tb

PRICES = {"small": 0.001, "mid": 0.004, "large": 0.02}  # for the longest request
WEAKNESS = {"small": 0.85, "mid": 0.45, "large": 0.1}
PACE = 0.003  # dollars a request: a quarter of what `large` would take
START = 1_780_272_000.0  # Monday 1 June 2026, midnight in UTC
HOUR, DAY = 3600, 86_400


class Clock:
    """Shows whatever it is set to."""

    def __init__(self, now: float = START) -> None:
        self.now = now

    def __call__(self) -> float:
        return self.now


def router(budget: float, **options: Any) -> tb.Deployment:
    features, bounds = ["difficulty", "length"], {"usd": PRICES}
    return tb.Deployment(list(PRICES), features, budget={"usd": budget}, max_consumption=bounds, **options)


def serve(deployment: tb.Deployment, random: np.random.Generator, id: str | None = None) -> tuple[float, float]:
    """One request, with its feedback at once. Gives its expected reward and its cost."""
    difficulty, length, luck = random.random(3).tolist()
    choice = deployment.act({"difficulty": difficulty, "length": length}, id=id)
    if choice.arm is None:
        return 0.0, 0.0
    chance, cost = 0.95 - difficulty * WEAKNESS[choice.arm], PRICES[choice.arm] * (0.2 + 0.8 * length)
    deployment.observe(choice.id, float(luck < chance), {"usd": cost})
    return chance, cost


def wave(hours: np.ndarray) -> np.ndarray:
    """The rate at so many hours after `START`: the afternoon has nine times the night's, and a weekend 60%."""
    return (1 + 0.8 * np.cos((hours - 15) * np.pi / 12)) * np.where(hours // 24 % 7 >= 5, 0.6, 1.0)


def arrivals(random: np.random.Generator, volumes: list[float], rate: Callable = wave) -> np.ndarray:
    """The times of Poisson requests. `volumes` are each day's expected number, before the weekend's factor."""
    minutes = np.arange(len(volumes) * 1440)
    counts = random.poisson(np.repeat(volumes, 1440) / 1440 * rate(minutes / 60))
    return np.sort(START + 60 * (np.repeat(minutes, counts) + random.random(counts.sum())))
