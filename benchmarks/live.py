"""The figures of docs/live.md: late feedback, a million updates, and a large warm start.

Run as `python -m benchmarks.live`.
"""

import time
from collections import deque

import numpy as np
import pandas as pd
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from benchmarks.memory import resident_megabytes
from torchbandit.environments import Synthetic
from torchbandit.experiments.output.comparison import interval, with_margin


def late_feedback(delay: int, runs: int = 32) -> str:
    """Reward / OPT on `base`, one round at a time, each observed `delay` rounds after it was played."""
    environment = Synthetic().start(runs)
    learner, waiting, reward = tb.Learner(environment.problem, runs), deque(), torch.zeros(runs).double()
    for round in range(environment.problem.horizon):
        decision = learner.act(environment.contexts(round, 1)[0])
        outcomes, expected = environment.outcomes(round, decision.arms, decision.contexts)
        reward += (expected * (decision.arms >= 0))[:, 0]
        waiting.append((decision, outcomes[..., 0], outcomes[..., 1:]))
        if len(waiting) > delay:
            learner.observe(*waiting.popleft())
    return with_margin(*interval((reward / environment.optimum().value).numpy()), ".3f")


def million_updates(name: str, rounds: int = 1_000_000, block: int = 20, **parts: object) -> None:
    """One arm whose five features differ by 1e-4, against a least-squares solve of all rows at once."""
    random = np.random.default_rng(0)
    contexts = random.random((rounds, 1)) + 1e-4 * random.random((rounds, 5))
    outcomes = contexts @ random.dirichlet(np.ones(5), 2).T + 0.1 * random.random((rounds, 2)) * contexts[:, :1]
    problem = tb.Problem(1, 5, rounds, budget=3 * rounds, max_consumption=2)
    learner, peaks = tb.Learner(problem, explorer=tb.explorers.LightStart(no_op=False), **parts), []
    for start in range(0, rounds, block):
        rows = slice(start, start + block)
        learner.observe(learner.act(contexts[None, rows, None]), outcomes[None, rows, 0], outcomes[None, rows, 1:])
        if rows.stop in (rounds // 10, rounds):
            peaks.append(resident_megabytes())

    ours = learner.estimator().expected(torch.from_numpy(contexts)[None, :, None])[0, :, 0].numpy()
    direct = np.linalg.lstsq(np.vstack([contexts, np.eye(5)]), np.vstack([outcomes, np.zeros((5, 2))]))[0]
    row(name, f"{np.abs(ours - contexts @ direct).max():.0e}", f"{peaks[1] - peaks[0]:+.1f} MB")


def warm_start(rows: int = 1_000_000, arms: int = 100) -> float:
    random = np.random.default_rng(0)
    log = pd.DataFrame(random.random((rows, 13)), columns=[*"abcdefghij", "reward", "cost_usd", "cost_seconds"])
    log["arm"] = np.array([f"arm {arm}" for arm in range(arms)])[random.integers(arms, size=rows)]
    amounts = {"usd": 1.0, "seconds": 1.0}
    deployment = tb.Deployment(
        sorted(set(log["arm"])), list("abcdefghij"), budget=amounts, max_consumption=amounts, horizon=10
    )
    start = time.perf_counter()
    deployment.warm_start(log)
    return time.perf_counter() - start


if __name__ == "__main__":
    torch.set_num_threads(1)
    heading("Late feedback", "rounds late", "reward / OPT")
    for delay in (0, 100):
        row(delay, late_feedback(delay))
    heading("A million updates", "estimator", "predictions", "memory after the first tenth")
    million_updates("ClusterRidge(ridge=1)", estimator=tb.estimators.ClusterRidge(ridge=1))
    million_updates("the default")
    print(f"\nWarm start from a DataFrame of a million rows: {warm_start():.1f} s")
