"""The figures of docs/allocate.md.

Run as `python -m benchmarks.allocation [SECTION ...] [--data FOLDER]`.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchbandit as tb
from benchmarks import logs
from benchmarks.evaluation import for_every_seed, prepare
from benchmarks.markdown import heading, row
from benchmarks.quality import main

SPLITS, SHARES = 40, (0.1, 0.25, 0.5)  # of the rows, in usd
PRICE_LISTS = {
    "1 and 1": {"No E-Mail": 0, "Mens E-Mail": 1, "Womens E-Mail": 1},
    "1 and 0.5": {"No E-Mail": 0, "Mens E-Mail": 1, "Womens E-Mail": 0.5},
}


def greedy_knapsack(rewards: np.ndarray, costs: np.ndarray, budget: float) -> np.ndarray:
    """Each row's arm, from `rewards` [rows, arms]. Steps along each row's upper hull are bought by gain for cost."""
    rows, at, steps = np.arange(len(rewards)), np.zeros(len(rewards), int), []
    for _ in costs[1:]:
        extra = costs - costs[at][:, None]
        rates = np.where(extra > 0, rewards - rewards[rows, at][:, None], 0) / np.where(extra > 0, extra, 1)
        at = np.where(rates.max(1) > 0, rates.argmax(1), at)
        steps.append(pd.DataFrame({"row": rows, "arm": at, "rate": rates.max(1), "cost": extra[rows, at]}))
    ranked = pd.concat(steps).query("rate > 0").sort_values("rate", ascending=False, kind="stable")
    bought = ranked[ranked["cost"].cumsum() <= budget].groupby("row")["arm"].last()
    return bought.reindex(rows, fill_value=0).to_numpy()


def one_split(data: Path, seed: int) -> list[dict]:
    """Visits beyond those with no e-mail, for each 1,000 held-out customers, by inverse propensities."""
    log = pd.read_csv(data / "trials/hillstrom.csv.gz").rename(columns={"segment": "arm", "visit": "reward"})
    log = log.sample(frac=1, random_state=seed, ignore_index=True)
    seen, held_out, found = log[: len(log) // 2], log[len(log) // 2 :], []
    features, arms = pd.get_dummies(log.drop(columns=["arm", "reward"])), np.array([*PRICE_LISTS["1 and 1"]])
    models = (
        make_pipeline(StandardScaler(), LogisticRegression()).fit(features.loc[own.index], own["reward"])
        for own in (seen[seen["arm"] == arm] for arm in arms)
    )
    predicted = np.column_stack([model.predict_proba(features.loc[held_out.index])[:, 1] for model in models])
    logged = held_out["arm"].to_numpy()[:, None] == arms
    scores = (held_out["reward"] - held_out["reward"].mean()).to_numpy()[:, None] * logged / logged.mean(0)
    lifts = 1000 * (scores - scores[:, :1])
    for prices, by_arm in PRICE_LISTS.items():
        costs, terms = np.array([*by_arm.values()]), {"consumption": {"usd": by_arm}, "randomised": True}
        evaluation = tb.evaluate(seen, {"usd": len(seen) / 4}, scales=[1], progress=False, **terms)
        means = seen.groupby("arm")["reward"].mean()[arms].to_numpy()
        for share in SHARES:
            budget = share * len(held_out)
            ours = evaluation.allocate(held_out.drop(columns=["arm", "reward"]), {"usd": budget})["arm"]
            plans = {
                "ours": pd.Index(arms).get_indexer(ours),
                "T-learner": greedy_knapsack(predicted, costs, budget),
                "no features": greedy_knapsack(np.tile(means, (len(held_out), 1)), costs, budget),
            }
            earned = {name: lifts[np.arange(len(plan)), plan].mean() for name, plan in plans.items()}
            found.append({"prices": prices, "share": share, "spent": costs[plans["ours"]].sum() / budget, **earned})
    return found


def e_mails(data: Path) -> None:
    columns = "allocate", "logistic T-learner", "difference (sd)", "no features", "least spent"
    heading("Extra visits for 1,000 customers", "prices", "budget a customer", *columns)
    runs = pd.DataFrame([each for split in for_every_seed(one_split, data, seeds=SPLITS) for each in split])
    for (prices, share), own in runs.groupby(["prices", "share"], sort=False):
        ours, theirs, plain = (f"{own[name].mean():.1f}" for name in ("ours", "T-learner", "no features"))
        lead = own["ours"] - own["T-learner"]
        row(prices, share, ours, theirs, f"{lead.mean():+.1f} ({lead.std():.1f})", plain, f"{own['spent'].min():.3%}")


def one_list(rows: int, seed: int) -> tuple[float, ...]:
    world = logs.clicks(random := np.random.default_rng(seed), 2 * rows, rate=0.1)
    found = tb.evaluate(logs.draw(world, random, seed % 2 == 1)[:rows], budget_share=0.4, scales=[1], progress=False)
    allocated = found.allocate(world.features[rows:])
    played, budget, margin = allocated.dropna(), found.budget["usd"], allocated.attrs["margin"]["usd"]
    chosen, expected = (played.index, played["arm"].astype(int)), allocated.filter(like="expected").sum().to_numpy()
    earned, spent = world.expected[*chosen, 0].sum(), world.outcomes[*chosen, 1].sum()
    within = abs(expected - [earned, spent]) <= [allocated.attrs["reward_margin"], margin]
    return spent / budget, margin / budget, within[1], expected[0] / earned, within[0]


def uncertain_costs(_: Path) -> None:
    of_rewards = "expected reward / truth", "within its margin"
    heading("Costs that vary", "rows", "spent / budget", "margin / budget", "within the margin", *of_rewards)
    for rows in (1000, 10_000):
        runs = np.array(for_every_seed(one_list, rows, seeds=100))
        means, spreads = runs.mean(0), runs.std(0)
        spent, earned = (f"{means[i]:.3f} (sd {spreads[i]:.3f})" for i in (0, 3))
        row(f"{rows:,}", spent, f"{means[1]:.3f}", f"{means[2]:.0%}", earned, f"{means[4]:.0%}")


def long_list(_: Path) -> None:
    """The whole command, from starting Python to the written file."""
    random = np.random.default_rng(0)
    heading("A million rows with 10 features", "arms", "costs", "seconds", "most memory so far", "spent / budget")
    with tempfile.TemporaryDirectory() as folder:
        rows, out = Path(folder, "rows.csv"), Path(folder, "out.csv")
        for part in range(20):  # in pieces, since a child's peak memory counts its parent's
            people = pd.DataFrame(random.normal(size=(50_000, 10))).add_prefix("x")
            people.insert(0, "customer_id", [f"c{part:02}{i:05}" for i in range(len(people))])
            people.to_csv(rows, mode="a", header=not part, index=False, float_format="%.6g")
        for arms, costs in ((3, "fixed"), (8, "two, fixed"), (50, "fixed"), (50, "varying")):
            log = logs.draw(logs.clicks(random, 20_000, arms, width=10, rate=0.1), random, skewed=False)
            budget = {"usd": 150_000, "calls": 200_000} if costs == "two, fixed" else {"usd": 150_000}
            if costs != "varying":
                log = log.assign(cost_usd=np.geomspace(0.1, 1, arms)[log["arm"]], cost_calls=1 - log["arm"] % 2)
            tb.evaluate(log, budget_share=0.3, scales=[1], progress=False).save(evaluation := Path(folder, "run"))
            amounts = [f"{name}={amount}" for name, amount in budget.items()]
            command = [sys.executable, "-m", "torchbandit", "allocate", evaluation, rows, "--budget", *amounts]
            started = time.perf_counter()
            subprocess.run([*command, "--out", out], check=True, capture_output=True)
            seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
            spent = pd.read_csv(out, usecols=[f"expected_cost_{name}" for name in budget]).sum()
            shares = " and ".join(f"{spent[f'expected_cost_{name}'] / budget[name]:.6f}" for name in budget)
            row(arms, costs, f"{seconds:.1f}", f"{peak * 1024 / 1e9:.2f} GB", shares)
            out.unlink()


if __name__ == "__main__":
    prepare()
    main(__doc__, e_mails, uncertain_costs, long_list)
