"""An evaluation in plain words, with the reasons not to believe it."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.names import listing
from torchbandit.evaluation import propensities
from torchbandit.evaluation.frontier import MORE
from torchbandit.evaluation.model import largest_costs

_FEW_ROWS, _SOME_UNSUPPORTED, _OVERSPENT = 30, 0.02, 1.3


if TYPE_CHECKING:
    from torchbandit.evaluation.result import Evaluation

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
        "The log has no column called propensity, so propensities are estimated. That assumes that the features hold "
        "everything that decided which arm was played. If anything else did, every figure may be wrong, by more than "
        "its interval shows."
    ),
}
_TOO_FEW_ROWS, _TOO_UNSUPPORTED = 5, 0.25


def at_the_budget(frontier: pd.DataFrame) -> dict[str, Any]:
    """Each policy's row at scale 1."""
    return {row["policy"]: row for row in frontier[frontier["budget_scale"] == 1].to_dict("records")}


def is_answered(row: Any) -> bool:
    """Whether the log says enough of a policy for its estimate to be shown."""
    supported = row["effective_rows"] >= _TOO_FEW_ROWS and row["unsupported"] <= _TOO_UNSUPPORTED
    return not row["played"] or (supported and discord(row) <= row["reward_high"] - row["reward_low"])


def discord(row: Any) -> float:
    """How far the self-normalised estimate lies outside the interval, rounding aside."""
    check = row["self_normalised"]
    return max(0, max(row["reward_low"] - check, check - row["reward_high"]) - 1e-6 * abs(check))


def sentences(evaluation: "Evaluation") -> list[str]:
    rows, budget = at_the_budget(evaluation.frontier), evaluation.budget
    logged, single = rows["logged"], rows["best_single_arm"]
    terms = f"a budget of {_amounts(budget)}" if budget else "no budget"
    said = [
        f"The log has {len(evaluation.decisions):,} rounds, which earned {figure(logged['reward'])}{_for(logged)}. "
        f"{_SOURCES[evaluation.propensities]}",
        f"Over as many rounds with {terms}, {_verdict(rows['learned'])}",
    ]
    if budget and is_answered(rows["learned"]) and not any(map(math.isnan, evaluation.prices.values())):
        said.append(_worth(evaluation))
    if is_answered(single):
        share = f" in the {single['arm_share']:.0%} of the rounds that it could pay for," * (
            single["arm_share"] < 0.995
        )
        said.append(f"The best single arm, {single['arm']},{share} would earn {_with_interval(single, 'reward')}.")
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
    beyond = f"{row['unsupported']:.0%} of its choices are" if row["unsupported"] else "none of its choices seems"
    support = (
        f"an effective sample size of {row['effective_rows']:,.0f}, and {beyond} beyond what the log could have made."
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
    learned = at_the_budget(evaluation.frontier)["learned"]
    if not any(price and learned[f"cost_{name}"] for name, price in evaluation.prices.items()):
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


def of_the_log(log: Log, source: str) -> list[str]:
    """`source` says where its propensities came from."""
    found = []
    if log.outcomes[:, 0].min() == log.outcomes[:, 0].max():
        found.append("Every reward in the log is the same, so it shows neither a difference nor how sure that is.")
    if source != "column" and propensities.changes_over_time(log):
        found.append(
            "The arms' shares change from one part of the log to another. If the rewards changed over that time too, "
            "that is taken for an effect of the arms. Give each row's propensity."
        )
    if source == "randomised" and (deciding := propensities.deciding_features(log)):
        found.append(
            f"The log does not look randomised, since the arm goes with {listing(deciding)}. Ignore a column that was "
            "recorded after the play. If it decided the arm, give the propensities, or let them be estimated."
        )
    return found


def of_the_estimates(frontier: pd.DataFrame, budget: Mapping[str, float], log: Log) -> list[str]:
    rows = at_the_budget(frontier)
    found = [doubt for policy in ("learned", "given") if policy in rows for doubt in _of_a_policy(rows[policy])]
    learned, rewards = rows["learned"], log.outcomes[:, 0]
    for resource, amount in budget.items():
        if (share := learned[f"cost_{resource}"] / amount) > 1 and math.isnan(learned[f"price_{resource}"]):
            found.append(f"No policy that plays every round keeps the budget of {resource}. This one uses {share:.0%}.")
        elif share + (margin := learned[f"margin_{resource}"] / amount) > _OVERSPENT:
            found.append(
                f"The learned policy may pass the budget of {resource}. It uses about {share:.0%} of it, give or take "
                f"{100 * margin:.0f} points. A deployment never would, and would earn less instead."
            )
    has_a_free_arm = not largest_costs(log)[:, [name in budget for name in log.resources]].any(1).all()
    if learned["played"] < 0.995 and rewards.min() < 0 and (has_a_free_arm or rewards.max() <= 0):
        found.append(
            "The learned policy skips rounds in which it expects a loss, and counts them as 0. If such a round cannot "
            "be avoided, add a constant to the rewards, or give the explorer LightStart(no_op=False)."
        )
    return found


def _of_a_policy(row: Any) -> Iterator[str]:
    name = NAMES[row["policy"]]
    if row["unsupported"] > _SOME_UNSUPPORTED:
        yield (
            f"The log could never have made about {row['unsupported']:.0%} of {name}'s choices, or made them too "
            "seldom to show. The interval allows them any reward that the log has. Log with a chance for every arm."
        )
    if row["played"] and row["effective_rows"] < _FEW_ROWS:
        yield f"The estimate of {name} has an effective sample size of only {row['effective_rows']:.0f}."
    elif row["excess"]:
        yield (
            f"The log agrees with {name} {1 + row['excess']:.1f} times as often as its propensities say. "
            "They may be wrong, or a feature may have been recorded after the play."
        )
    if discord(row):
        yield f"The self-normalised estimate of {name} is outside the interval, so trust neither."
