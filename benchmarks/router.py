"""A `Deployment` against ParetoBandit, and its latency. The figures are in docs/performance.md.

Run as `python -m benchmarks.router [rate] [latency] [paced]`, after `pip install -e ".[peers]"`.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from torchbandit import knapsack

REQUESTS = 50_000
BUDGET_SHARE = 0.3  # of what the dearest arm would cost

Serve = Callable[[int], int | None]  # decides a request and reports on it; gives the arm


class Traffic(NamedTuple):
    """Each arm has a fixed price, as ParetoBandit assumes. The dearer succeed more often, but not on every request."""

    features: np.ndarray  # [requests, features]
    chances: np.ndarray  # [requests, arms]
    rewards: np.ndarray
    prices: np.ndarray  # [arms]

    @classmethod
    def drawn(cls, arms: int, features: int, seed: int, requests: int = REQUESTS) -> "Traffic":
        random = np.random.default_rng(seed)
        topics = random.normal(size=(requests, 8))
        shown = topics @ random.normal(size=(8, features)) / 4 + random.normal(size=(requests, features)) * 0.5**0.5
        logits = np.linspace(0, 1.5, arms) + topics @ random.normal(size=(8, arms)) * 0.3
        chances = 1 / (1 + np.exp(-logits))
        return cls(shown, chances, (random.random(chances.shape) < chances) * 1.0, np.geomspace(1e-4, 1e-2, arms))

    @property
    def budget(self) -> float:
        return BUDGET_SHARE * self.prices.max() * len(self.features)

    def best_fixed_mix(self) -> float:
        """The most that a request earns under a rule that knows each arm's mean, and ignores the features."""
        means = np.stack([self.chances.mean(0), self.prices], -1)
        pace = torch.tensor([self.budget / len(self.features)])
        return knapsack.solve(torch.from_numpy(means)[None, None], pace).value.item()


def ours(traffic: Traffic, **options: object) -> Serve:
    prices = {str(arm): price for arm, price in enumerate(traffic.prices.tolist())}
    router = tb.Deployment(
        list(prices),
        traffic.features.shape[1],
        budget={"usd": traffic.budget},
        max_consumption={"usd": prices},
        horizon=len(traffic.features),
        **options,
    )

    def serve(request: int) -> int | None:
        choice = router.act(traffic.features[request])
        if choice.arm is None:
            return None
        router.observe(choice.id, traffic.rewards[request, arm := int(choice.arm)], {"usd": prices[choice.arm]})
        return arm

    return serve


def pareto_bandit(traffic: Traffic) -> Serve:
    """With its pacer and its own defaults, but no priors, since those it ships are for its own three models."""
    from pareto_bandit import BanditRouter, FeatureService
    from pareto_bandit.budget_pacer import BudgetPacer

    tokens, rows = 500, np.pad(traffic.features, ((0, 0), (0, 1)), constant_values=1)
    rates = traffic.prices * 1e6 / (2 * tokens)
    router = BanditRouter.create(
        {str(arm): {"input_cost_per_m": rate, "output_cost_per_m": rate} for arm, rate in enumerate(rates.tolist())},
        priors="none",
        feature_service=FeatureService.for_precomputed(rows.shape[1]),
        budget_pacer=BudgetPacer(traffic.budget / len(rows)),
        bandit_seed=0,
    )

    def serve(request: int) -> int:
        name, log = router.route(rows[request], input_tokens=tokens, output_tokens=tokens)
        router.process_feedback(log.request_id, traffic.rewards[request, arm := int(name)])
        return arm

    return serve


class Served(NamedTuple):
    seconds: np.ndarray  # of each request
    reward: float  # for a request
    spent: float  # as a share of the budget


def served(traffic: Traffic, serve: Serve, pause: float = 0.0) -> Served:
    seconds, reward, spent = np.zeros(len(traffic.features)), 0.0, 0.0
    for request in range(len(seconds)):
        start = time.perf_counter()
        arm = serve(request)
        seconds[request] = time.perf_counter() - start
        if arm is not None:
            reward, spent = reward + traffic.chances[request, arm], spent + traffic.prices[arm]
        if pause:
            time.sleep(pause)
    return Served(seconds, reward / len(seconds), spent / traffic.budget)


def rate() -> None:
    light = partial(ours, estimator=tb.estimators.ShrunkToCluster(), pricer=tb.pricers.Paced())
    routers = {"ParetoBandit": pareto_bandit, "`Deployment`": ours, "`Deployment`, light": light}
    worlds = [Traffic.drawn(3, 25, seed) for seed in range(3)]
    turns = [{name: served(world, make(world)) for name, make in routers.items()} for world in worlds]
    heading("3 arms, 25 features", "", "requests a second", "x ParetoBandit", "reward a request", "spent / budget")
    for name in routers:
        own = [turn[name] for turn in turns]
        ratio = median(turn["ParetoBandit"].seconds.sum() / turn[name].seconds.sum() for turn in turns)
        reward, spent = np.mean([each[1:] for each in own], 0)
        row(
            name,
            f"{median(1 / each.seconds.mean() for each in own):,.0f}",
            f"{ratio:.2f}",
            f"{reward:.4f}",
            f"{spent:.3f}",
        )
    row("the best fixed mix of arms", "", "", f"{np.mean([world.best_fixed_mix() for world in worlds]):.4f}", "1.000")


def _latencies(title: str, sizes: list[tuple[int, int, bool]], requests: int, pause: float) -> None:
    heading(title, "arms", "features", "refits", "median", "99%", "99.9%", "worst", "reward a request")
    for arms, features, beside in sizes:
        traffic = Traffic.drawn(arms, features, 0, requests)
        result = served(traffic, ours(traffic, background_refits=beside), pause)
        times = (f"{each:.1f}" for each in 1e3 * np.percentile(result.seconds, [50, 99, 99.9, 100]))
        row(arms, features, "in a thread" if beside else "in the call", *times, f"{result.reward:.4f}")


def latency() -> None:
    _latencies("Milliseconds, with no pause", [(3, 25, False), (28, 384, True), (28, 384, False)], REQUESTS, 0)


def paced() -> None:
    _latencies("Milliseconds, with pauses of 20", [(28, 384, True), (28, 384, False)], 3000, 0.02)


if __name__ == "__main__":
    torch.set_num_threads(1)
    sections = {section.__name__: section for section in (rate, latency, paced)}
    for name in sys.argv[1:] or sections:
        sections[name]()
