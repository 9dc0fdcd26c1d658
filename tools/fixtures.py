"""Writes a small file of every stored format, and what each holds, for the tests in tests/state.

Run `python -m tools.fixtures tests/fixtures/NAME` on a release before a format changes.
"""

import json
import signal
import sqlite3
import sys
import zipfile
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

import torchbandit as tb
from tests.parts import EVERY_PART

NOON = 1_780_315_200.0  # 2026-06-01T12:00Z
EXPERIMENT = {
    "environment": {"arms": 4, "clusters": 2, "features": 2, "resources": 1, "horizon": 160, "budget_rate": 0.3},
    "learners": {"default": {}, "paper": {"builder": "paper_learner", "clusters": 2, "subset_size": 3}},
    "runs": 2,
    "log_points": 4,
}


def world():
    return tb.environments.Synthetic(5, 2, 2, 2, horizon=200, budget_rate=0.3, dtype="float64").start(2, 3)


def learners(environment):
    problem = environment.problem
    built = {name: tb.Learner(problem, 2, 3, **{role: make(environment)}) for name, (role, make) in EVERY_PART.items()}
    nested = tb.estimators.WithoutFeatures(tb.estimators.Hierarchical())
    return built | {
        "nested": tb.Learner(problem, 2, 3, estimator=nested),
        "unfitted": tb.Learner(problem, 2, 3, explorer=tb.explorers.LightStart(100)),
        "paper": tb.paper_learner(problem, 2, runs=2, seed=3, subset_size=3),
    }


def of_learner(learner, environment):
    """Its books, and what it has learned."""
    figures = {
        "spent": learner.spent,
        "reserved": learner.ledger.reserved,
        "prices": learner.prices,
        "labels": learner.labels,
        "moments": learner.statistics.moments.sum(1),
        "expected": learner.estimator().expected(learner.feature_map(environment.contexts(199, 1)[0])),
    }
    pending = {str(round): each.arms.tolist() for round, each in learner.pending.decisions.items()}
    return {name: values.tolist() for name, values in figures.items()} | {"round": learner.round, "pending": pending}


def of_deployment(router):
    names = ("arms", "budget", "spent", "reserved", "prices", "pending", "labels")
    return {name: getattr(router, name) for name in names}


def played(learner, environment):
    """The decision of round 70 has had its costs, and that of round 75 nothing."""
    for round in range(0, 80, 5):
        decision = learner.act(*environment.contexts(round, 5))
        outcomes = environment.outcomes(round, decision.arms, decision.contexts)[0]
        if round < 75:
            learner.observe(decision, outcomes[..., 0] if round < 70 else None, outcomes[..., 1:])
    return learner


def served(router, requests=60):
    """Arm a earns x, and arm b earns 1 - x. The last two plays are pending, one with its bill."""
    for request, x in enumerate(np.random.default_rng(0).random(requests).tolist()):
        choice = router.act({"x": x}, id=f"r{request}")
        bill = dict.fromkeys(router.budget, 0.25) or None
        if choice.arm is not None and request < requests - 2:
            router.observe(choice.id, x if choice.arm == "a" else 1 - x, bill)
        elif choice.arm is not None and request < requests - 1 and bill:
            router.observe(choice.id, consumption=bill)
    return router


def across_midnight(folder):
    """Of a day's 10 and a top-up of 2, the second day has spent 0.3 and holds 1. Each day has a play pending."""
    now = NOON
    terms = {"budget": {"usd": 10}, "max_consumption": {"usd": 1}, "period": "day", "expire_after": timedelta(days=2)}
    with TemporaryDirectory() as scratch:
        router = tb.Deployment(["a"], **terms, horizon=5, clock=lambda: now, store=f"{scratch}/store.db")
        for day in ("first", "second"):
            for number in range(3):
                router.observe(router.act(id=f"{day} {number}").id, 1, {"usd": 0.1})
            router.act(id=f"{day} pending")
            now = NOON + 86_400
        router.top_up({"usd": 2})
        router.save(folder / "two_days.pt")
        sqlite3.connect(f"{scratch}/store.db").execute("vacuum into ?", [str(folder / "two_days.db")])


class Interrupt:
    def __init__(self, learner):
        self.learner = learner

    def on_log(self, cell, round):
        if cell.learner == self.learner and round >= 80:
            signal.raise_signal(signal.SIGTERM)


def write(folder):
    environment, held = world(), {}
    for name, learner in learners(environment).items():
        played(learner, environment).save(folder / f"learner_{name}.pt")
        held[f"learner_{name}.pt"] = of_learner(learner, environment)

    terms = {"budget": {"usd": 40}, "max_consumption": {"usd": 0.5}}
    x, arms = np.random.default_rng(1).random(200), np.array(["a", "b"] * 100)
    log = pd.DataFrame({"arm": arms, "x": x, "reward": np.where(arms == "a", x, 1 - x), "cost_usd": 0.25})
    found = tb.evaluate(log, {"usd": 30}, randomised=True, progress=False)
    found.save(folder / "evaluation")
    (folder / "evaluation/report.html").unlink()
    routers = {
        "deployment.pt": served(tb.Deployment(["a", "b"], ["x"], **terms, horizon=100)),
        "deployment_priced_without_budget.pt": served(tb.Deployment(["a", "b"], ["x"], pricer=tb.pricers.Paced())),
        "deployment_of_evaluation.pt": found.deployment(),
    }
    for name, router in routers.items():
        router.save(folder / name)
        held[name] = of_deployment(router)

    with TemporaryDirectory() as scratch:
        shared = {"period": "day", "horizon": 100, "clock": lambda: NOON, "store": f"{scratch}/store.db"}
        router = served(tb.Deployment(["a", "b"], ["x"], **terms, **shared))
        router.prune(timedelta(days=1))  # which takes a snapshot
        router.observe(router.act({"x": 0.9}, id="last").id, 0.9, {"usd": 0.125})
        held["store.db"] = of_deployment(router)
        sqlite3.connect(shared["store"]).execute("vacuum into ?", [str(folder / "store.db")])
    across_midnight(folder)

    for name in EXPERIMENT["learners"]:
        with suppress(KeyboardInterrupt):
            tb.experiments.run(EXPERIMENT, folder / f"experiment_{name}", loggers=[], callbacks=Interrupt(name))
    tb.experiments.run(EXPERIMENT, folder / "experiment_whole", loggers=[])
    (folder / "held.json").write_text(json.dumps(held))


if __name__ == "__main__":
    torch.set_num_threads(1)
    with TemporaryDirectory() as made, zipfile.ZipFile(f"{sys.argv[1]}.zip", "w", zipfile.ZIP_LZMA) as archive:
        write(Path(made))
        for path in sorted(filter(Path.is_file, Path(made).rglob("*"))):
            if path.name == "config.yaml":  # it names the folder that it was run from
                path.write_text(path.read_text().replace(str(Path.cwd()), "."))
            archive.write(path, path.relative_to(made))
