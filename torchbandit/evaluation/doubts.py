"""The reasons not to believe an evaluation, each as a warning."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from torchbandit.data import Log
from torchbandit.data.names import listing
from torchbandit.evaluation import propensities
from torchbandit.evaluation.model import largest_costs
from torchbandit.evaluation.wording import NAMES, at_the_budget, discord

_FEW_ROWS, _SOME_UNSUPPORTED, _OVERSPENT = 30, 0.02, 1.3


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
