"""The figures of docs/models.md: the estimators that are not linear, beside simple rules.

Run as `python -m benchmarks.models [SECTION ...] [--data FOLDER]`.
"""

from pathlib import Path

import numpy as np
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from benchmarks.quality import ROOT, main, mean, play
from torchbandit.environments import Classification
from torchbandit.experiments import run

RUNS = 16


class PlainLinUCB:
    """The textbook rule, for contexts that all arms share: a ridge regression for each arm, plus `alpha` norms."""

    def __init__(self, problem: tb.Problem, runs: int, alpha: float) -> None:
        self.alpha, self.runs = alpha, torch.arange(runs)
        self.inverses = torch.eye(problem.features, dtype=torch.float64).repeat(runs, problem.arms, 1, 1)
        self.crosses = torch.zeros_like(self.inverses[..., 0])

    def act(self, contexts: torch.Tensor, available: torch.Tensor) -> torch.Tensor:
        self.solved = (self.inverses @ contexts.mT).squeeze(-1)  # one round at a time
        scores = (self.solved * self.crosses).sum(-1) + self.alpha * (self.solved * contexts[:, 0]).sum(-1).sqrt()
        return scores.argmax(-1, keepdim=True)

    def observe(self, decision: tb.Decision, rewards: torch.Tensor, consumption: torch.Tensor) -> None:
        own, context = (self.runs, decision.arms[:, 0]), decision.contexts[:, 0]
        solved = self.solved[own]
        self.inverses[own] -= solved[:, :, None] * solved[:, None] / (1 + (solved * context).sum(-1))[:, None, None]
        self.crosses[own] += rewards * context


def labelled(data: Path) -> None:
    estimators = {"`Logistic`": {"estimator": "Logistic"}, "`Neural`": {"estimator": "Neural"}, "default": {}}
    rules = {f"LinUCB {alpha}": {"builder": PlainLinUCB, "alpha": alpha, "block": 1} for alpha in (0.1, 0.3, 1.0)}
    heading("Share of right answers", "", *estimators, "LinUCB, best of three widths", "commonest class")
    for name in ("letter", "dna"):
        if not (path := data / f"labelled/{name}.csv.gz").exists():
            print(f"skipped: {path} is absent")
            continue
        environment = Classification.from_file(path)
        shares = play(environment, estimators | rules, RUNS)["share_of_optimum"]
        commonest = environment.classes.bincount().max() / len(environment.classes)
        best_rule = shares[list(rules)].mean().idxmax()
        row(name, *(mean(shares[learner]) for learner in (*estimators, best_rule)), f"{commonest:.3f}")


def product(_: Path) -> None:
    learners = {
        "`Neural`": {"estimator": tb.estimators.Neural()},
        "default with `Quadratic`": {"feature_map": tb.feature_maps.Quadratic()},
        "default": {},
    }
    heading("Share of right answers in rounds 2,000 to 4,000", "features", *learners, "worst run of `Neural`")
    for features in (2, 10):
        contexts = np.random.default_rng(0).uniform(-1, 1, (4000, features))
        environment = Classification(contexts, contexts[:, 0] * contexts[:, 1] > 0).start(RUNS)
        shares = [_late_share(environment, parts) for parts in learners.values()]
        row(features, *(mean(share) for share in shares), f"{shares[0].min():.3f}")


def _late_share(environment: Classification, parts: dict) -> np.ndarray:
    learner, rewards = tb.Learner(environment.problem, RUNS, **parts), []
    while (round := learner.round) < 4000:
        decision = learner.act(*environment.contexts(round, min(learner.next_block(), 4000 - round)))
        rewards.append(environment.outcomes(round, decision.arms, decision.contexts)[1])
        learner.observe(decision, rewards[-1])
    return torch.cat(rewards, 1)[:, 2000:].mean(1).numpy()


def ablation(_: Path) -> None:
    results = run(ROOT / "configs/models.yaml", progress=False)
    estimators, choosers = results["learners.learner.estimator"], results["learners.learner.chooser"]
    heading("Reward / OPT", "", *(f"`{name}`" for name in choosers.dropna().unique()))
    for estimator, rows in results.groupby(estimators, sort=False):
        row(f"`{estimator}`", *(mean(shares) for _, shares in rows["share_of_optimum"].groupby(choosers, sort=False)))
    print(f"\nuniform: {mean(results['share_of_optimum'][estimators.isna()])}")


if __name__ == "__main__":
    main(__doc__, labelled, product, ablation)
