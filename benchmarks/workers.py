"""Several workers on one store: what they earn, how fast they decide, and what a log fit for evaluation costs.

Run as `python -m benchmarks.workers [together] [flat] [exploring]`, on a machine that is doing nothing else.
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from benchmarks.routing import PACE, router, serve

SEEDS, REQUESTS = 3, 8000


def work(options: dict[str, Any], seed: int, worker: int, requests: int, start: Any, results: Any) -> None:
    horizon = REQUESTS if options.get("store") else requests  # with no store, the budget is split beforehand
    deployment = router(PACE * horizon, horizon=horizon, seed=seed, **options)
    random = np.random.default_rng([seed, worker])
    start.wait()
    results.put(np.sum([serve(deployment, random) for _ in range(requests)], 0))


def play(workers: int, seed: int, **options: Any) -> tuple[float, float, float]:
    """The reward a request, the share of the budget spent, and the decisions a second, of all workers together."""
    context = multiprocessing.get_context("fork")
    start, results = context.Barrier(workers + 1), context.Queue()
    for worker in range(workers):
        context.Process(target=work, args=(options, seed, worker, REQUESTS // workers, start, results)).start()
    start.wait()
    started = time.perf_counter()
    reward, cost = sum(results.get() for _ in range(workers))
    return reward / REQUESTS, cost / (PACE * REQUESTS), REQUESTS / (time.perf_counter() - started)


def together(folder: Path) -> None:
    set_ups = [(1, "none"), (2, "none"), (1, "SQLite"), (4, "SQLite")]
    figures = [
        [
            play(workers, seed, store=None if kind == "none" else folder / f"{workers}-{seed}")
            for workers, kind in set_ups
        ]
        for seed in range(SEEDS)
    ]
    heading("Workers", "processes", "store", "reward a request", "budget spent", "decisions a second")
    for set_up, (rewards, spent, speeds) in zip(set_ups, np.transpose(figures, (1, 2, 0)), strict=True):
        row(*set_up, f"{rewards.mean():.4f}", f"{spent.mean():.1%}", f"{np.median(speeds):,.0f}")


def flat(folder: Path) -> None:
    """The two stores are timed in turns, since the machine's speed drifts."""
    random, sizes = np.random.default_rng(0), (10_000, 100_000)

    def join(size: int) -> tb.Deployment:
        return router(PACE * 200_000, horizon=200_000, store=folder / f"{size}.db")

    def timed(call: Any, times: int = 1) -> float:
        started = time.perf_counter()
        for _ in range(times):
            call()
        return (time.perf_counter() - started) / times

    deployments = [join(size) for size in sizes]
    for size, deployment in zip(sizes, deployments, strict=True):
        timed(lambda deployment=deployment: serve(deployment, random), size - 1250)
    decisions = [[timed(lambda each=each: serve(each, random), 250) for each in deployments] for _ in range(10)]
    heading("A growing store", "stored plays", "a decision and its feedback", "a new worker joins", "size")
    for size, seconds in zip(sizes, np.mean(decisions, 0), strict=True):
        joins = np.median([timed(lambda size=size: join(size)) for _ in range(3)])
        megabytes = (folder / f"{size}.db").stat().st_size / 1e6
        row(f"{size:,}", f"{1000 * seconds:.2f} ms", f"{joins:.2f} s", f"{megabytes:.0f} MB")


def exploring(_: Path) -> None:
    heading("A log fit for evaluation", "chooser", "reward a request", "over the default")
    choosers = {"the default": None} | {f"EpsilonGreedy({e})": tb.choosers.EpsilonGreedy(e) for e in (0.05, 0.1)}
    rewards = {
        name: np.mean([play(1, seed, chooser=chooser)[0] for seed in range(SEEDS)])
        for name, chooser in choosers.items()
    }
    for name, reward in rewards.items():
        row(name, f"{reward:.4f}", f"{reward / rewards['the default']:.3f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    sections = {section.__name__: section for section in (together, flat, exploring)}
    with tempfile.TemporaryDirectory() as temporary:
        for name in sys.argv[1:] or sections:
            sections[name](Path(temporary))
