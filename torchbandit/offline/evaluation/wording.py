"""An evaluation in plain words."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.offline.evaluation.frontier import MORE

if TYPE_CHECKING:
    from torchbandit.offline.evaluation.result import Evaluation

NAMES = {
    "learned": "the learned policy",
    "given": "your policy",
    "best_single_arm": "the best single arm",
    "logged": "the logged policy",
}
_SOURCES = {
    "column": "The propensities are the log's own.",
    "randomised": "The log is taken for a randomised trial, in which an arm's chance was its share of the rows.",
    "estimated": (
        "The log has no propensities, so they are estimated from its features. That assumes that those features hold "
        "everything that decided which arm was played. If anything else did, every figure may be wrong, by more than "
        "its interval shows."
    ),
}
_FEW_ROWS, _TOO_FEW_ROWS = 30, 5
_SOME_UNSUPPORTED, _TOO_UNSUPPORTED = 0.02, 0.25
_OVERSPENT = 1.25


def at_the_budget(frontier: pd.DataFrame) -> dict[str, Any]:
    """Each policy's row at scale 1."""
    return {row["policy"]: row for row in frontier[frontier["budget_scale"] == 1].to_dict("records")}


def is_answered(row: Any) -> bool:
    """Whether the log says enough of a policy for its estimate to be shown."""
    return not row["played"] or (row["effective_rows"] >= _TOO_FEW_ROWS and row["unsupported"] <= _TOO_UNSUPPORTED)


def doubts(frontier: pd.DataFrame, budget: Mapping[str, float], log: Log) -> list[str]:
    found, rows = [], at_the_budget(frontier)
    for policy in (name for name in ("learned", "given") if name in rows):
        row, name = rows[policy], NAMES[policy]
        if row["unsupported"] > _SOME_UNSUPPORTED:
            found.append(
                f"The log could never have made about {row['unsupported']:.0%} of {name}'s choices, or made them too "
                "seldom to show. The interval allows them any reward that the log has. Log with a chance for every arm."
            )
        if row["played"] and row["effective_rows"] < _FEW_ROWS:
            found.append(f"The estimate of {name} rests on {row['effective_rows']:.0f} effective rows. It needs more.")
        if row["excess"] and row["effective_rows"] >= _FEW_ROWS:
            found.append(
                f"The log agrees with {name} {1 + row['excess']:.1f} times as often as its propensities say. "
                "They may be wrong, or a feature may have been recorded after the play."
            )
        if row["played"] and not row["reward_low"] - 1e-9 <= row["self_normalised"] <= row["reward_high"] + 1e-9:
            found.append(f"The self-normalised estimate of {name} is outside the interval, so trust neither.")
    for resource, amount in budget.items():
        if (cost := rows["learned"][f"cost_{resource}"]) > _OVERSPENT * amount:
            found.append(f"The learned policy seems to use {cost / amount:.0%} of the budget of {resource}.")
    if rows["learned"]["played"] < 1 and log.outcomes[:, 0].max() <= 0 > log.outcomes[:, 0].min():
        found.append(
            "No reward is above 0, which is what playing nothing earns, so the learned policy skips rounds. If every "
            "round needs an arm, add a constant to the rewards, or give the explorer LightStart(no_op=False)."
        )
    return found


def sentences(evaluation: "Evaluation") -> list[str]:
    rows, budget = at_the_budget(evaluation.frontier), evaluation.budget
    logged, single = rows["logged"], rows["best_single_arm"]
    terms = f"a budget of {_amounts(budget)}" if budget else "no budget"
    said = [
        f"The log has {len(evaluation.decisions):,} rounds, which earned {figure(logged['reward'])}{_for(logged)}. "
        f"{_SOURCES[evaluation.propensities]}",
        f"Over as many rounds with {terms}, {_verdict(rows['learned'])}",
    ]
    if budget and is_answered(rows["learned"]):
        said.append(_worth(evaluation))
    if is_answered(single):
        share = f", in the {single['played']:.0%} of the rounds that it could pay for," * (single["played"] < 0.995)
        said.append(f"The best single arm, {single['arm']},{share[1:]} would earn {_with_interval(single, 'reward')}.")
    if "given" in rows:
        said.append((verdict := _verdict(rows["given"]))[0].upper() + verdict[1:])
    return said + [f"Warning: {doubt}" for doubt in evaluation.warnings]


def table(frontier: pd.DataFrame) -> pd.DataFrame:
    """The frontier as text. An estimate that the log cannot support is a question mark."""
    priced, lines = frontier["policy"].isin(["learned", "best_single_arm"]), []
    for row in frontier[priced | (frontier["budget_scale"] == 1)].to_dict("records"):
        estimates = {"reward": figure(row["reward"]), "check": figure(row["self_normalised"])}
        estimates |= {name[5:] + " used": figure(row[name]) for name in row if name.startswith("cost_")}
        shown = estimates if is_answered(row) else dict.fromkeys(estimates, "?")
        lines.append(
            {
                "policy": row["policy"].replace("_", " "),
                "budget": f"{row['budget_scale']:.0%}" * (row["policy"] in ("learned", "best_single_arm")),
                "reward": "",
                "95% interval": f"{figure(row['reward_low'])} to {figure(row['reward_high'])}",
                **shown,
                "effective rows": f"{row['effective_rows']:,.0f}",
                "unsupported": f"{row['unsupported']:.0%}",
            }
        )
    return pd.DataFrame(lines).drop(columns=[] if frontier["budget_scale"].nunique() > 1 else "budget")


def figure(number: float) -> str:
    """Three significant digits, or all before the point, and never an exponent."""
    if math.isnan(number):
        return "?"
    if abs(number) >= 100:
        return f"{number:,.0f}"
    return np.format_float_positional(round(number, 12) + 0.0, 3, fractional=False, trim="-")


def _verdict(row: Any) -> str:
    name = NAMES[row["policy"]]
    support = (
        f"{row['effective_rows']:,.0f} effective rows, and the log could never have made "
        f"{row['unsupported']:.0%} of its choices."
    )
    if not is_answered(row):
        return f"the log cannot say what {name} would earn. It has {support}"
    if row["gain_low"] > 0:
        comparison = f"That is more than the log earned, by {_with_interval(row, 'gain')}."
    elif row["gain_high"] < 0:
        loss = {"loss": -row["gain"], "loss_low": -row["gain_high"], "loss_high": -row["gain_low"]}
        comparison = f"That is less than the log earned, by {_with_interval(loss, 'loss')}."
    else:
        comparison = f"It cannot be told from what the log earned: the difference is {_with_interval(row, 'gain')}."
    idle = f", and would play nothing in {1 - row['played']:.0%} of the rounds" * (row["played"] < 0.995)
    return f"{name} would earn {_with_interval(row, 'reward')}{_for(row)}{idle}. {comparison} It has {support}"


def _worth(evaluation: "Evaluation") -> str:
    if not any(evaluation.prices.values()):
        return "The budget does not bind, so more would buy nothing."
    worths = " and ".join(
        f"one more unit of {name} is worth {figure(price)}" for name, price in evaluation.prices.items()
    )
    if (more := evaluation.more) is None:
        return f"By the model, {worths}."
    added = _with_interval(dict(zip(("more", "more_low", "more_high"), more, strict=True)), "more")
    return f"With {MORE - 1:.0%} more budget it would add {added}. By the model, {worths}."


def _with_interval(row: Any, name: str) -> str:
    value, low, high = (figure(row[name + side]) for side in ("", "_low", "_high"))
    return f"about {value} (95% interval {low} to {high})"


def _for(row: Any) -> str:
    costs = {name[5:]: cost for name, cost in row.items() if name.startswith("cost_")}
    return f" for {_amounts(costs)}" if costs else ""


def _amounts(amounts: Mapping[str, float]) -> str:
    return " and ".join(f"{figure(amount)} {name}" for name, amount in amounts.items())
