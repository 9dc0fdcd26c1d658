"""The figures of docs/results.md: what the default learner earns, beside the baselines.

Run as `python -m benchmarks.quality [SECTION ...] [--data FOLDER]`. Settings were tuned on seed 100; this is seed 0.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.markdown import heading, row
from torchbandit.environments import SCENARIOS
from torchbandit.experiments import run
from torchbandit.experiments.output.comparison import interval, resources, with_margin
from torchbandit.experiments.planning import notation

ROOT = Path(__file__).parents[1]
RUNS = 32
BASELINES = {
    name: learner
    for path in sorted(ROOT.glob("configs/baselines/*.yaml"))
    for name, learner in notation.read(path)["learners"].items()
}
SIZES = {
    "1 resource": {"resources": 1},
    "6 resources": {"resources": 6},
    "2 clusters": {"clusters": 2},
    "8 clusters": {"clusters": 8},
    "1 resource, 8 clusters": {"resources": 1, "clusters": 8},
    "noise 0.25": {"noise": 0.25},
}


def play(environment: object, learners: dict, runs: int = RUNS) -> pd.DataFrame:
    results = run({"environment": environment, "learners": learners, "runs": runs}, progress=False)
    if results.attrs.get("failures"):
        raise RuntimeError(results.attrs["failures"])
    for name in resources(results):
        if (results[f"spent_{name}"] > results[f"budget_{name}"]).any():
            raise RuntimeError(f"a run overspent {name} in {environment}")
    return results.pivot(index="run", columns="learner")


def mean(values: pd.Series | np.ndarray, style: str = ".3f") -> str:
    """With its 95% interval."""
    return with_margin(*interval(np.asarray(values)), style)


def shares(title: str, environments: dict, learners: dict, runs: int = RUNS) -> None:
    heading(title, "", *learners)
    for name, environment in environments.items():
        results = play(environment, learners, runs)["share_of_optimum"]
        row(name, *(mean(results[learner]) for learner in learners))


def scenarios(_: Path) -> None:
    shares("Reward / OPT", {name: name for name in SCENARIOS}, {"default": {}} | BASELINES)


def sizes(_: Path) -> None:
    rivals = {name: BASELINES[name] for name in ("per_arm", "true_clusters")}
    shares("Reward / OPT at other sizes", SIZES, {"default": {}} | rivals)


def clusterers(_: Path) -> None:
    names = ("GaussianMixture", "ClassifierLasso", "KRegressions", "CLUB", "OneCluster")
    environments = {name: name for name in ("base", "short", "clicks", "skewed", "unclustered")}
    shares("Reward / OPT by clusterer", environments, {name: {"clusterer": name} for name in names})


def ladder(_: Path) -> None:
    rungs = notation.read(ROOT / "examples/ladder.yaml")["learners"]
    results = play("base", rungs)["share_of_optimum"][list(rungs)]
    heading("The ladder", "each on top of the last", "reward / OPT", "paired change")
    for rung in rungs:
        row(rung, mean(results[rung]), mean(results.diff(axis=1)[rung], "+.3f"))


def growth(_: Path) -> None:
    """The paper's learner has too small a budget for its forced plays at the two shortest horizons."""
    from matplotlib.figure import Figure

    horizons = 5000 * 2 ** np.arange(7)
    regrets: dict[str, dict[int, tuple[float, float]]] = {"default": {}, "paper": {}}
    heading("Regret on base", "T", *regrets)
    for horizon in horizons.tolist():
        learners = {"default": {}} | (
            {"paper": {"builder": "paper_learner", "clusters": 4}} if horizon > 10_000 else {}
        )
        results = play({"horizon": horizon}, learners, runs=16)["regret"]
        for name in learners:
            regrets[name][horizon] = interval(results[name].to_numpy())
        row(f"{horizon:,}", *(mean(results[name], ",.0f") if name in learners else "refused" for name in regrets))

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log", "xlabel": "horizon T", "ylabel": "regret"})
    for name, points in regrets.items():
        means, margins = np.array(list(points.values())).T
        label = f"{name}, slope {np.polyfit(np.log(list(points)), np.log(means), 1)[0]:.2f}"
        axes.errorbar(list(points), means, margins, marker="o", capsize=3, label=label)
        print(label)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/images/regret-growth.png", dpi=130)


def main(description: str, *sections: Callable[[Path], None]) -> None:
    """Run the sections that the command line names, or all."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", default=list(named), help=", ".join(named))
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data", help="the folder of the real data")
    arguments = parser.parse_args()
    for name in arguments.sections:
        named[name](arguments.data)


if __name__ == "__main__":
    main(__doc__, scenarios, sizes, clusterers, ladder, growth)
