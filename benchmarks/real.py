"""The figures of docs/results.md that do not come from the simulator: real data, and rough worlds.

Run as `python -m benchmarks.real [SECTION ...] [--data FOLDER]`.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchbandit as tb
from benchmarks.markdown import heading, row
from benchmarks.peers import square_cb
from benchmarks.quality import main, mean
from benchmarks.rough import Rough
from torchbandit import baselines
from torchbandit.environments import Classification, Environment, Replay

RUNS = 16
TABLES = {
    "zeroeval": "zeroeval",
    "zeroeval with embeddings": "zeroeval",
    "bfcl": "bfcl",
    "qbf": "solvers/qbf",
    "graphs": "solvers/graphs",
    "maxsat": "solvers/maxsat",
}


def one_cluster(problem: tb.Problem, **options: object) -> tb.Learner:
    return tb.Learner(problem, clusterer=tb.clusterers.OneCluster(), **options)


def earned(build, environment: Environment, runs: int = RUNS) -> np.ndarray:
    """Each run's total reward."""
    learner = build(environment.start(runs).problem, runs=runs)
    reward = tb.simulate(learner, environment).reward.numpy()
    if (learner.spent > environment.problem.budget).any():
        raise RuntimeError("a run overspent")
    return reward


def replay(data: Path, name: str, budget_share: float) -> Replay:
    folder = data / TABLES[name]
    contexts = [folder / "contexts.csv.gz", *([folder / "embeddings.parquet"] if "embeddings" in name else [])]
    return Replay.from_files(folder / "outcomes.csv.gz", contexts, budget_share=budget_share)


def tables(data: Path) -> None:
    rules = "`per_arm`", "`featureless`", "best single arm", "best fixed mix"
    heading("Total reward on real tables", "", "default", "one cluster", "gain from clusters", *rules, "seconds")
    for name in TABLES:
        world, start = replay(data, name, 0.25), time.perf_counter()
        default, seconds = earned(tb.Learner, world), time.perf_counter() - start
        single = earned(one_cluster, world)
        # A ridge regression for each arm on hundreds of features takes too long.
        per_arm = "" if world.problem.blocks else mean(earned(baselines.per_arm, world), ",.0f")
        hindsight = (f"{rule()[0].mean():,.0f}" for rule in (world.best_single_arm, world.best_fixed_mix))
        ours = mean(default, ",.0f"), mean(single, ",.0f"), mean(default - single, "+,.0f")
        row(name, *ours, per_arm, mean(earned(baselines.featureless, world), ",.0f"), *hindsight, f"{seconds:.0f}")


def no_budget(data: Path) -> None:
    heading("Mean reward with no budget", "", "default", "one cluster", "Vowpal Wabbit", "best single arm")
    worlds = {name: lambda name=name: Unbudgeted(replay(data, name, 1.0)) for name in TABLES if " " not in name}
    for name in ("letter", "dna"):
        worlds[name] = lambda name=name: Classification.from_file(data / f"labelled/{name}.csv.gz")
    for name, make in worlds.items():
        world = make()
        totals = [earned(build, world) for build in (tb.Learner, one_cluster)]
        contexts, rewards = _written_out(world)
        totals.append(
            np.array([square_cb(*each, seed) for seed, each in enumerate(zip(contexts, rewards, strict=True))])
        )
        row(name, *(mean(each / world.problem.horizon) for each in totals), f"{rewards[0].mean(0).max():.3f}")


class Unbudgeted(Environment):
    """`world` with its costs left out."""

    def __init__(self, world: Environment) -> None:
        super().__init__()
        self.world, self.problem = world, tb.Problem(world.problem.arms, world.problem.features, world.problem.horizon)

    def setup(self) -> None:
        self.world.start(self.stream.runs)

    def contexts(self, round: int, rounds: int):
        return self.world.contexts(round, rounds)

    def outcomes(self, round: int, arms: torch.Tensor, contexts: torch.Tensor):
        outcomes, expected = self.world.outcomes(round, arms, contexts)
        return outcomes[..., :1], expected


def _written_out(world: Environment, runs: int = RUNS) -> tuple[np.ndarray, np.ndarray]:
    """Each run's shared contexts [runs, rounds, features], and every arm's reward [runs, rounds, arms]."""
    contexts = world.start(runs).contexts(0, world.problem.horizon)[0][:, :, 0]
    arms = torch.zeros(contexts.shape[:2], dtype=torch.long)
    rewards = [world.outcomes(0, arms + arm, contexts)[0][..., 0] for arm in range(world.problem.arms)]
    return contexts.double().numpy(), torch.stack(rewards, -1).numpy()


def rough(_: Path, worlds: range = range(100), runs: int = RUNS) -> None:
    """Settings were tuned on worlds from 1,000 on."""
    rules = {"`per_arm`": baselines.per_arm, "`featureless`": baselines.featureless}
    builds = {"default": tb.Learner, **rules, **{f"{name}, `Paced`": _paced(rule) for name, rule in rules.items()}}
    heading("Rough worlds", "world", "rare rewards", *builds)
    totals, rare = np.zeros((len(worlds), len(builds))), np.zeros(len(worlds), dtype=bool)
    for index, world in enumerate(map(Rough, worlds)):
        totals[index], rare[index] = [earned(build, world, runs).mean() for build in builds.values()], world.traits.rare
        row(worlds[index], rare[index], *(f"{total:,.1f}" for total in totals[index]))

    heading("Default / the better rule", "pricer", "rewards", "worlds", "over 5% behind", "worst", "median", "mean")
    for pricer, rivals in {"`Solved`": totals[:, 1:3], "`Paced`": totals[:, 3:]}.items():
        for rewards, among in {"common": ~rare, "rare": rare}.items():
            ratios = (totals[:, 0] / rivals.max(1))[among]
            summaries = (f"{summary(ratios):.2f}" for summary in (min, np.median, np.mean))
            row(pricer, rewards, len(ratios), (ratios < 0.95).sum(), *summaries)


def _paced(rule):
    return lambda problem, runs: rule(problem, runs=runs, pricer=tb.pricers.Paced())


def live(data: Path, seeds: range = range(5)) -> None:
    """A `Deployment` on bfcl's rows, drawn with replacement: $0.60 and 3,000 seconds for 2,000 requests."""
    features, costs = ["question_chars", "n_functions", "schema_chars", "n_params"], ["cost_usd", "cost_seconds"]
    contexts = pd.read_csv(data / "bfcl/contexts.csv.gz").set_index("round")[features]
    outcomes = pd.read_csv(data / "bfcl/outcomes.csv.gz").set_index(["round", "arm"])[["reward", *costs]]
    arms, favourite = list(outcomes.index.unique("arm")), "gpt-4o-mini-2024-07-18"
    bounds = {name.removeprefix("cost_"): most.to_dict() for name, most in outcomes[costs].groupby("arm").max().items()}

    def serve(warm: bool, seed: int) -> tuple[float, float, float]:
        random, budget = np.random.default_rng(seed), {"usd": 0.6, "seconds": 3000}
        router = tb.Deployment(arms, features, budget=budget, max_consumption=bounds, horizon=2000, seed=seed)
        if warm:
            rows, played = random.choice(contexts.index, 33_000), [*random.choice(arms, 3000), *[favourite] * 30_000]
            log = outcomes.loc[list(zip(rows, played, strict=True))].join(contexts, on="round")
            router.warm_start(log.reset_index("arm").reset_index(drop=True))
        total, served, last = 0.0, 0, 0
        for request, round in enumerate(random.choice(contexts.index, 2000), 1):
            if (choice := router.act(contexts.loc[round])).arm is not None:
                reward, usd, seconds = outcomes.loc[round, choice.arm]
                router.observe(choice.id, reward, {"usd": usd, "seconds": seconds})
                total, served, last = total + reward, served + 1, request
        return total / 2000, served / 2000, last / 2000

    heading("A deployment on bfcl", "start", "reward a request", "requests served", "last play, in the worst run")
    for start in ("cold", "warm"):
        rewards, served, last = np.array([serve(start == "warm", seed) for seed in seeds]).T
        row(start, mean(rewards), mean(served), f"{last.min():.1%}")
    print(f"\n{favourite} alone earns {outcomes.xs(favourite, level='arm').reward.mean():.3f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(__doc__, tables, no_budget, rough, live)
