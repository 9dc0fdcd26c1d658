"""Means over runs with 95% intervals, and paired differences between learners."""

import math

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from torchbandit.errors import InputError
from torchbandit.experiments.planning.specs import advice


def interval(values: np.ndarray) -> tuple[float, float]:
    """The mean of the values that are not NaN, and the half-width of its 95% Student interval."""
    values = values[~np.isnan(values)]
    if (count := len(values)) < 2:
        return (float(values[0]) if count else math.nan), math.nan
    if not math.isfinite(mean := float(values.sum()) / count):  # a loss that has diverged
        return mean, math.nan
    variance = float((values - mean) @ (values - mean)) / (count - 1)
    return mean, float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)


def compare(results: pd.DataFrame, reference: str | None = None, metric: str = "share_of_optimum") -> pd.DataFrame:
    """A row per setting and learner: the mean of `metric`, and its difference from the `reference` learner's.

    Differences are taken run by run, so the luck that two learners share cancels. `mean_margin` and
    `difference_margin` are the half-widths of 95% intervals. If no reference is given, an ablation's is the learner
    that it changes, and any other's is the first learner. The first also stands in for one that a setting lacks.
    """
    if metric not in (numeric := [str(name) for name in results.select_dtypes("number")]):
        raise InputError(
            f"metric must be a numeric column of the results, got {metric!r}; {advice(str(metric), numeric)}"
        )
    if reference is not None and reference not in set(results["learner"]):
        raise InputError(f"reference must be one of {', '.join(results['learner'].unique())}, got {reference!r}")
    if (repeats := results.duplicated(["setting", "learner", "run"])).any():
        learner, run = results.loc[repeats, ["learner", "run"]].iloc[0]
        raise InputError(f"the results have run {run} of {learner!r} twice in one setting")
    rows = []
    for setting, cells in results.groupby("setting", sort=False):
        values = cells.pivot(index="run", columns="learner", values=metric).astype(float)
        learners = cells.drop_duplicates("learner").set_index("learner")
        for learner in learners.index:
            wanted = learners.loc[learner].get("ablation_of") if reference is None else reference
            base = wanted if wanted in values else learners.index[0]
            own, paired = values[learner].to_numpy(), (values[learner] - values[base]).to_numpy()
            rows.append((learner, setting, len(values), *interval(own), base, *interval(paired)))
    columns = ["learner", "setting", "runs", "mean", "mean_margin", "reference", "difference", "difference_margin"]
    return pd.DataFrame(rows, columns=columns)


def overview(
    results: pd.DataFrame, reference: str | None = None, hindsight: pd.DataFrame | None = None
) -> dict[str, pd.DataFrame]:
    """For each setting, a table of text to be read by people. The rows of hindsight.csv follow the learners."""
    shares = compare(results, reference).set_index(["setting", "learner"])
    tables = {}
    for setting, cells in results.groupby("setting", sort=False):
        rows, references = [], shares.loc[setting]["reference"]
        for learner, runs in cells.groupby("learner", sort=False):
            share = shares.loc[setting, learner]
            gain = with_margin(share["difference"], share["difference_margin"], "+.4f")
            used = [runs[f"spent_{name}"] / runs[f"budget_{name}"] for name in resources(runs)]
            row = {
                "learner": learner,
                "reward / OPT": with_margin(share["mean"], share["mean_margin"], ".4f"),
                "paired difference": "reference" if learner == share["reference"] else gain,
                "against": "" if learner == share["reference"] else share["reference"],
                "reward": _amount(runs["reward"]),
                "regret": _amount(runs["regret"]),
                **({"budget used": f"{np.max(used, 0).mean():.1%}"} if used else {}),
                "no-ops": f"{runs['no_op_rate'].mean():.1%}",
            }
            if "clustering_error" in runs and runs["clustering_error"].notna().any():
                row["clustering error"] = f"{runs['clustering_error'].mean():.1%}"
            rows.append(row)
        if hindsight is not None:
            base = cells[cells["learner"] == references.iloc[0]]
            rows += _fixed_rows(hindsight[hindsight["setting"] == setting], base)
        tables[setting] = pd.DataFrame(rows).fillna("").drop(columns=["against"] * (references.nunique() == 1))
    return tables


def hindsight_notes(hindsight: pd.DataFrame | None, setting: str) -> list[str]:
    """What the last rows of a setting's `overview` are, with their arms where every run has the same."""
    if hindsight is None or (rows := hindsight[hindsight["setting"] == setting]).empty:
        return []
    arms = rows.groupby("learner", sort=False)["arm"].unique()
    named = [f"The {name} is {found[0] or 'to play nothing'}." for name, found in arms.items() if len(found) == 1]
    return ["The best single arm and the best fixed mix ignore contexts, and are chosen in hindsight.", *named]


def _fixed_rows(hindsight: pd.DataFrame, reference: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for name, runs in hindsight.groupby("learner", sort=False):
        share = runs.set_index("run")["share_of_optimum"]
        gain = share - reference.set_index("run")["share_of_optimum"]
        rows.append(
            {
                "learner": name,
                "reward / OPT": with_margin(*interval(share.to_numpy(float)), ".4f"),
                "paired difference": with_margin(*interval(gain.to_numpy(float)), "+.4f"),
                "against": reference["learner"].iloc[0],
                "reward": _amount(runs["reward"]),
                "regret": _amount(runs["regret"]),
            }
        )
    return rows


def resources(frame: pd.DataFrame) -> list[str]:
    """The names of the resources that these rows have."""
    return [name[6:] for name in frame if name.startswith("spent_") and frame[name].notna().any()]


def _amount(values: pd.Series) -> str:
    mean, margin = interval(values.to_numpy())
    return with_margin(mean, margin, ",.1f" if abs(mean) >= 10 else ".3g")


def with_margin(mean: float, margin: float, style: str) -> str:
    if math.isnan(mean):
        return ""
    return f"{mean:{style}}" + ("" if math.isnan(margin) else f" ± {margin:{style.lstrip('+')}}")
