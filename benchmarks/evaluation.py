"""The figures of docs/evaluate.md: estimates from logs, beside the truth.

Run as `python -m benchmarks.evaluation [SECTION ...] [--data FOLDER]`.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchbandit as tb
from benchmarks import logs, trials
from benchmarks.markdown import heading, row
from benchmarks.quality import main
from torchbandit.evaluation.trial import read_trial

LOGS, WORLDS = 200, ("zeroeval", "bfcl", "1% clicks")
SHARES = (0.25, 0.5)  # of what a log spent, in turns
cached_table = cache(logs.table)


def drawn(data: Path, name: str, skewed: bool, seed: int) -> tuple[logs.World, pd.DataFrame]:
    random = np.random.default_rng(seed)
    world = logs.clicks(random) if name == "1% clicks" else cached_table(data / name)
    return world, logs.draw(world, random, skewed)


def for_every_seed(function: Callable, *arguments: object, seeds: int = LOGS) -> list:
    with ProcessPoolExecutor(initializer=prepare) as pool:
        return list(pool.map(partial(function, *arguments), range(seeds)))


def prepare() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)


def measured(data: Path, name: str, skewed: bool, seed: int) -> dict[str, float]:
    world, log = drawn(data, name, skewed, seed)
    found = tb.evaluate(log, budget_share=SHARES[seed % 2], scales=[1], seed=seed, progress=False)
    (reward, *costs), (value, low, high) = logs.truth(world, found.decisions), found.reward
    budget, means = np.array([found.budget[name] for name in world.resources]), world.expected.sum(0)
    # The simple rule: the arm whose logged means promise most, in as many rounds as it truly can be paid for.
    logged = log.groupby("arm")[["reward", *(f"cost_{name}" for name in world.resources)]].mean() * len(log)
    arm = (logged["reward"] / (logged.iloc[:, 1:] / budget).max(axis=1).clip(lower=1)).idxmax()
    return {
        "covered": low <= reward <= high,
        "estimate": value / reward,
        "width": (high - low) / reward,
        "spent": max(costs / budget) if any(found.prices.values()) else np.nan,
        "rows": found.frontier["effective_rows"][0],
        "over one arm": reward / (means[arm, 0] / max(*means[arm, 1:] / budget, 1)),
    }


def coverage(data: Path) -> None:
    columns = "covered", "estimate / truth", "interval's width / truth", "spent / budget", "effective rows"
    heading("The learned policy", "world", "log", *columns, "reward / one arm's")
    for name in WORLDS:
        for skewed in (False, True):
            runs = pd.DataFrame(for_every_seed(measured, data, name, skewed))
            mean, spent = runs.mean(), f"{runs['spent'].mean():.3f} (sd {runs['spent'].std():.2f})"
            shares = f"{mean['covered']:.1%}", f"{mean['estimate']:.3f}", f"{mean['width']:.2f}", spent
            row(name, "skewed" if skewed else "uniform", *shares, f"{mean['rows']:.0f}", f"{mean['over one arm']:.2f}")


def judged(kind: str, seed: int) -> dict[str, float]:
    """Beside the textbook interval for the same decisions: inverse propensities, and independent rows."""
    case = trials.KINDS[kind](np.random.default_rng(seed))
    try:
        found = tb.evaluate(case.log, scales=[1], seed=seed, progress=False, **case.options)
    except tb.InputError:
        return {"refused": 1}
    (reward, gain), arms, rewards = case.truth(found.decisions), case.log["arm"].to_numpy(), case.log["reward"]
    ratios = (found.decisions["arm"].astype(float).to_numpy() == arms) / (np.bincount(arms) / len(arms))[arms]
    terms = (ratios - 1) * (rewards - rewards.mean())
    margin = 1.96 * terms.std() * len(terms) ** 0.5
    return {
        "refused": 0,
        "reward": found.reward.low <= reward <= found.reward.high,
        "gain": found.gain.low <= gain <= found.gain.high,
        "textbook": abs(terms.sum() - gain) <= margin,
        "width": (found.gain.high - found.gain.low) / (2 * margin),
    }


def faults(_: Path) -> None:
    columns = "refused", "reward covered", "gain covered", "by the textbook's interval", "width / the textbook's"
    heading("Logs with the faults of real ones", "log", *columns)
    for kind in trials.KINDS:
        mean = pd.DataFrame(for_every_seed(judged, kind)).astype(float).mean()
        shares = (f"{mean[name]:.1%}" if name in mean else "" for name in ("refused", "reward", "gain", "textbook"))
        row(kind, *shares, f"{mean['width']:.1f}" if "width" in mean else "")


def is_refused(seed: int) -> bool:
    case = trials.sound(np.random.default_rng(seed))
    try:
        read_trial(case.log, None, case.options["randomised"], None, (), "rank", None)  # which makes every refusal
    except tb.InputError:
        return True
    return False


def sound_logs(_: Path) -> None:
    heading("Sound logs with strong features", "logs", "refused")
    row(len(refused := for_every_seed(is_refused, seeds=10 * LOGS)), sum(refused))


def claims_a_gain(data: Path, name: str, seed: int) -> bool:
    """The budget is what the log spent. Uniform and skewed logs take turns."""
    log = drawn(data, name, seed % 2 == 1, seed)[1]
    log["reward"] = np.random.default_rng([seed, 1]).permutation(log["reward"].to_numpy())
    return tb.evaluate(log, budget_share=1, scales=[1], seed=seed, progress=False).gain.low > 0


def shuffled(data: Path) -> None:
    heading("Shuffled rewards", "world", "logs in which a gain is claimed")
    for name in WORLDS:
        row(name, f"{np.mean(for_every_seed(claims_a_gain, data, name)):.1%}")


def open_bandit(data: Path) -> None:
    log = pd.read_csv(data / "open_bandit/log.csv.gz").drop(columns="affinity_nonzero")
    columns = "doubly robust", "95% interval", "self-normalised", "effective rows", "unsupported"
    heading("Clicks of the random policy", "campaign", "really", *columns, "clicks in the log")
    for campaign, rows in log.groupby("campaign"):
        random, other = (rows[rows["policy"] == policy].drop(columns="policy") for policy in ("random", "bts"))
        uniform = dict.fromkeys(other["arm"].unique().tolist(), 1 / random["arm"].nunique())
        frontier = tb.evaluate(other, policy=lambda _, chances=uniform: chances, progress=False).frontier
        found = frontier.set_index("policy").loc["given"]
        estimates = f"{found.reward:.0f}", f"{found.reward_low:.0f} to {found.reward_high:.0f}"
        checks = f"{found.self_normalised:.0f}", f"{found.effective_rows:,.0f}", f"{found.unsupported:.0%}"
        row(campaign, random["reward"].sum(), *estimates, *checks, other["reward"].sum())


def long_log(_: Path) -> None:
    """The whole command, from reading the CSV to saving the deployment."""
    random = np.random.default_rng(0)
    heading("A million rows, 50 arms and 10 features", "propensities", "seconds", "most memory so far")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for part in range(20):  # in pieces, since a child's peak memory counts its parent's
            log = logs.draw(logs.clicks(random, 50_000, arms=50, width=10, rate=0.1), random, skewed=True)
            log.to_csv(path, mode="a", header=not part, index=False, float_format="%.6g")
        for source, flags in (("logged", []), ("estimated", ["--ignore", "propensity"])):
            command = ["evaluate", path, "--budget-share", "0.5", "--out", Path(folder, source), *flags]
            started = time.perf_counter()
            subprocess.run([sys.executable, "-m", "torchbandit", *command], check=True, capture_output=True)
            seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
            row(source, f"{seconds:.0f}", f"{peak * 1024 / 1e9:.2f} GB")


if __name__ == "__main__":
    prepare()
    main(__doc__, coverage, faults, sound_logs, shuffled, open_bandit, long_log)
