"""The figures of docs/paper.md: how well the classifier-Lasso clusters, and what the paper's learner earns.

Run as `python -m benchmarks.classifier_lasso`.
"""

import time

import numpy as np
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from tests.clusterers import panels
from torchbandit.clusterers import ClassifierLasso, GivenClusters, KRegressions
from torchbandit.environments import Synthetic

REPLICATIONS, SEED = 500, 0


def per_cent(shares: np.ndarray) -> str:
    """A mean and its standard error."""
    return f"{100 * shares.mean():.2f} ± {100 * shares.std(ddof=1) / len(shares) ** 0.5:.2f}"


def scores(x: torch.Tensor, y: torch.Tensor, truth: torch.Tensor, clusters: int, on: str) -> list[str]:
    statistics = panels.summarise(x, y)
    clusterers = ClassifierLasso(clusters, on), ClassifierLasso(clusters, on, settle=False), KRegressions(clusters, on)
    right = [per_cent(panels.accuracy(clusterer(statistics).labels, truth)) for clusterer in clusterers]
    found = panels.cluster_counts(ClassifierLasso(on=on)(statistics).labels) == clusters
    return [*right, f"{100 * found.mean():.1f}"]


def clustering() -> None:
    columns = "`ClassifierLasso`", "`settle=False`", "`KRegressions`", "criterion finds C"
    heading("Su, Shi and Phillips's design, per cent", "units", "periods", "published", *columns)
    for (units, periods), published in panels.PUBLISHED.items():
        row(units, periods, published, *scores(*panels.published_design(REPLICATIONS, units, periods, SEED), 3, "all"))

    heading("54 arms of `base` with 54 plays each, per cent", "`on`", *columns)
    panel = panels.forced_plays(REPLICATIONS, SEED)
    for on in ("reward", "all"):
        row(on, *scores(*panel, 4, on))


def own_effect() -> None:
    """Which of the start, the penalty and the settling decides the labels."""
    x, y, truth = panels.published_design(REPLICATIONS // 2, 100, 15, SEED)
    statistics, penalties = panels.summarise(x, y), (0.0, 0.003, 0.03, 0.3, None)
    heading("100 units and 15 periods, per cent, by `penalty`", "`start`", "`settle`", *map(str, penalties))
    for start, settle in (("arms", "nearest"), ("k_regressions", "nearest"), ("k_regressions", True)):
        fits = (ClassifierLasso(3, penalty=penalty, start=start, settle=settle)(statistics) for penalty in penalties)
        row(start, settle, *(per_cent(panels.accuracy(fit.labels, truth)) for fit in fits))


def merging() -> None:
    x, y, truth = panels.overlapping(REPLICATIONS, SEED)
    columns = "panels with centres within 0.1", "least gap", "mean gap", "per cent right", "mean Q"
    heading(f"Two groups 0.5 apart, {REPLICATIONS} panels", "`hold_apart`", *columns)
    for hold_apart in (True, False):
        fit = ClassifierLasso(2, hold_apart=hold_apart)(panels.summarise(x, y))
        gaps = (fit.centres[:, 0] - fit.centres[:, 1]).flatten(1).norm(dim=1)
        figures = f"{gaps.min():.2f}", f"{gaps.mean():.2f}", per_cent(panels.accuracy(fit.labels, truth))
        row(hold_apart, int((gaps < 0.1).sum()), *figures, f"{fit.objective.mean():.3f}")


def agreement() -> None:
    if not panels.CLASSO_SAMPLE.exists():
        print(f"\nNo comparison with the classo package: {panels.CLASSO_SAMPLE} does not exist.")
        return
    heading("The classo package's sample", "penalty", "units of 200 in the same group", "post-Lasso")
    x, y, stored = panels.classo_sample()
    for penalty in (None, 0.579228 / 2):
        fit = ClassifierLasso(3, penalty=penalty)(panels.summarise(x, y))
        row(
            penalty,
            round(200 * panels.accuracy(fit.labels, stored).item()),
            fit.post_lasso[0, :, 0].numpy().round(3).tolist(),
        )


def speed() -> None:
    statistics = panels.summarise(*panels.forced_plays(32, SEED, arms=50, plays=50, features=10)[:2])
    start = time.process_time()
    ClassifierLasso(4, "reward")(statistics)
    print(f"\nOne fit of 32 runs, 50 arms, 10 features and 4 clusters: {time.process_time() - start:.2f} s")


def paper_learner() -> None:
    heading("`paper_learner` on `base`", "clusterer", "runs", "per cent of OPT", "deviation of a run", "stops at, of T")
    for name, runs in (("the paper's", 32), ('`on="all"`', 32), ("true clusters", 32), ("the paper's", 192)):
        environment = Synthetic().start(runs, SEED)
        parts = {
            '`on="all"`': {"clusterer": ClassifierLasso(4)},
            "true clusters": {"clusterer": GivenClusters(environment.labels)},
        }.get(name, {})
        tally = tb.simulate(tb.paper_learner(environment.problem, 4, runs=runs, seed=SEED, **parts), environment)
        shares = (tally.reward / environment.optimum().value).numpy()
        stop = 1 - tally.no_ops.mean() / environment.problem.horizon
        row(name, runs, per_cent(shares), f"{100 * shares.std(ddof=1):.1f}", f"{stop:.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    clustering()
    own_effect()
    merging()
    agreement()
    speed()
    paper_learner()
