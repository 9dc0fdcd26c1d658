"""Budgets by the clock, against a deployment that is told each period's true number of requests.

Run as `python -m benchmarks.periods [first seed] [daily] [first_month] [batches] [tight_first_day]`.
"""

import sys

import numpy as np
import torch

from benchmarks.markdown import heading, row
from benchmarks.routing import DAY, HOUR, PACE, PRICES, START, Clock, arrivals, router, serve

SEEDS, DAILY, DAYS, MONTHLY = 4, 600, 8, 4000


def play(times: np.ndarray, seed: int, budget: float, **options: object) -> np.ndarray:
    """The expected reward and the cost of each request, [requests, 2]."""
    clock, random, outcomes = Clock(), np.random.default_rng(seed), []
    deployment = router(budget, clock=clock, seed=seed, **options)
    for clock.now in times.tolist():
        outcomes.append(serve(deployment, random))
    return np.array(outcomes)


def play_told(counts: list[int], seed: int, budget: float) -> np.ndarray:
    """The same, with a period begun by hand for each of `counts`."""
    deployment, random, outcomes = router(budget, horizon=counts[0], seed=seed), np.random.default_rng(seed), []
    for count in counts:
        deployment.new_period(horizon=count)
        outcomes += [serve(deployment, random) for _ in range(count)]
    return np.array(outcomes)


def daily(seeds: range) -> None:
    """Each day's volume differs by a factor with a deviation of 20%. The fixed horizon is the true mean."""
    rewards = []
    for seed in seeds:
        random = np.random.default_rng([seed, 1])
        times = arrivals(random, (DAILY * random.lognormal(0, 0.2, DAYS)).tolist())
        days, budget = ((times - START) // DAY).astype(int), PACE * DAILY
        counts, fixed = np.bincount(days).tolist(), router(budget, horizon=len(times) // DAYS, seed=seed)
        by_hand, random = [], np.random.default_rng(seed)
        for count in counts:
            fixed.new_period()
            by_hand += [serve(fixed, random) for _ in range(count)]
        played = play_told(counts, seed, budget), play(times, seed, budget, period="day"), np.array(by_hand)
        rewards.append([np.bincount(days, outcomes[:, 0])[3:] for outcomes in played])
    told, *others = np.array(rewards).transpose(1, 0, 2)
    heading("Days 4 to 8, over the true horizon", "pacing", "reward", "worst seed", "worst day")
    for name, earned in zip(('period="day"', "the mean volume as a fixed horizon"), others, strict=True):
        shares = earned.sum() / told.sum(), (earned.sum(1) / told.sum(1)).min(), (earned / told).min()
        row(name, *(f"{share:.3f}" for share in shares))


def first_month(seeds: range) -> None:
    heading("A first month", "traffic / forecast", "pacing", "least spent", "least served on day 30", "reward")
    for factor in (0.5, 1.5):
        for name, options in (('period="month"', {"period": "month"}), ("the forecast as a fixed horizon", {})):
            figures = []
            for seed in seeds:
                times = arrivals(np.random.default_rng([seed, 2]), [factor * MONTHLY / 30 / 0.893] * 30)
                rewards, costs = play(times, seed, PACE * MONTHLY, horizon=MONTHLY, **options).T
                served = (costs[times >= START + 29 * DAY] > 0).mean()
                figures.append([costs.sum() / (PACE * MONTHLY), served, rewards.mean()])
            (spent, served, _), reward = np.min(figures, 0), np.mean(figures, 0)[2]
            row(factor, name, f"{spent:.1%}", f"{served:.1%}", f"{reward:.3f}")


def batches(seeds: range) -> None:
    """One batch a night, at two requests a second. The budget covers `small` twice for each request."""
    heading("Nightly batches", "requests", "pacing", "least served on nights 1, 2 and 3", "reward on night 3")
    for size in (200, 2000):
        times = (START + 2 * HOUR + DAY * np.arange(3)[:, None] + np.arange(size) / 2).ravel()
        budget = 2 * size * 0.6 * PRICES["small"]
        for name, run in {
            'period="day"': lambda seed: play(times, seed, budget, period="day"),  # noqa: B023
            "told the size": lambda seed: play_told([size] * 3, seed, budget),  # noqa: B023
        }.items():
            rewards, costs = np.array([run(seed).reshape(3, size, 2) for seed in seeds]).transpose(3, 0, 1, 2)
            served = ", ".join(f"{share:.0%}" for share in (costs > 0).mean(2).min(0))
            row(f"{size:,}", name, served, f"{rewards[:, 2].mean():.3f}")


def tight_first_day(seeds: range) -> None:
    """Even traffic with no forecast. The budget covers `small` for a fifth of it."""
    heading(
        "A tight first day", "requests", "spent by 6:00", "by noon", "by 18:00", "by midnight", "over the true horizon"
    )
    for size in (500, 5000, 20_000):
        figures, budget = [], size / 5 * 0.6 * PRICES["small"]
        for seed in seeds:
            times = arrivals(np.random.default_rng([seed, 3]), [size], np.ones_like)
            rewards, costs = play(times, seed, budget, period="day").T
            spent = [costs[times < START + hour * HOUR].sum() / budget for hour in (6, 12, 18, 24)]
            figures.append([*spent, rewards.sum() / play_told([len(times)], seed, budget)[:, 0].sum()])
        *spent, reward = np.mean(figures, 0)
        row(f"{size:,}", *(f"{share:.0%}" for share in spent), f"{reward:.3f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    sections = {section.__name__: section for section in (daily, first_month, batches, tight_first_day)}
    for name in sys.argv[2:] or sections:
        sections[name](range(first, first + SEEDS))
