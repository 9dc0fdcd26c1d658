"""The table of every policy at every budget."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.evaluation.crossfit import FREE, CrossFit, Key
from torchbandit.evaluation.estimates import Estimate, Interval

MORE = 1.2  # times the budget
BUDGETED = "learned", "best_single_arm"


def table(fit: CrossFit, log: Log, scales: Sequence[float]) -> pd.DataFrame:
    """A policy that knows no budget has the same row at every scale."""
    logged = Estimate.of_the_log(fit.evidence)
    free = fit.estimate(FREE) if FREE in fit.choices else None

    def row(key: Key) -> dict[str, Any]:
        figures = _figures(logged if key[0] == "logged" else fit.estimate(key), logged, free, log)
        return {"policy": key[0], "budget_scale": key[1]} | figures | _terms(key[0], fit.policies.get(key, []), log)

    rows = [row((policy, scale)) for policy in BUDGETED for scale in scales]
    for policy in ("logged", "given", "free_arm", "break_even"):
        if policy == "logged" or (policy, 1) in fit.choices:
            figures = row((policy, 1))
            rows += [figures | {"budget_scale": scale} for scale in scales]
    return pd.DataFrame(rows)


def _terms(policy: str, of_folds: list[Any], log: Log) -> dict[str, Any]:
    """What the folds' policies are, on the whole."""
    if not of_folds:
        return {}
    if policy == "free_arm":
        free = of_folds[0].allowed
        return {"arm": log.arms[free.argmax()]} if free.sum() == 1 else {}
    if policy == "best_single_arm":
        arm = Counter(each.arm for each in of_folds).most_common(1)[0][0]
        return {"arm": log.arms[arm], "arm_share": np.mean([each.share for each in of_folds if each.arm == arm])}
    prices = np.mean([each.prices * (1 if each.feasible else np.nan) for each in of_folds], 0)
    return {f"price_{name}": price for name, price in zip(log.resources, prices, strict=True)}


def gain(fit: CrossFit, of: Key, over: Key) -> Interval | None:
    """None unless both were evaluated."""
    return fit.estimate(of).gain_over(fit.estimate(over)) if {of, over} <= fit.choices.keys() else None


def _figures(estimate: Estimate, logged: Estimate, free: Estimate | None, log: Log) -> dict[str, Any]:
    lift = estimate.gain_over(free) if free else ()
    return {
        **dict(zip(("reward", "reward_low", "reward_high"), estimate.reward(), strict=True)),
        **{f"cost_{name}": cost for name, cost in zip(log.resources, estimate.costs, strict=True)},
        **{f"margin_{name}": margin for name, margin in zip(log.resources, estimate.cost_margins, strict=True)},
        **dict(zip(("gain", "gain_low", "gain_high"), estimate.gain_over(logged), strict=True)),
        "self_normalised": estimate.self_normalised,
        "effective_rows": estimate.effective_rows,
        "unsupported": estimate.unsupported,
        "excess": estimate.excess,
        "played": estimate.plays / estimate.design.rounds,
        **dict(zip(("lift", "lift_low", "lift_high"), lift, strict=False)),
    }
