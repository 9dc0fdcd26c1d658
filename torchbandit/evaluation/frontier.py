"""The table of every policy at every budget."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.evaluation.crossfit import CrossFit
from torchbandit.evaluation.estimates import Choices, Estimate, Interval, Observations

MORE = 1.2  # times the budget


def table(fit: CrossFit, log: Log, scales: Sequence[float]) -> pd.DataFrame:
    """The logged policy and the user's own know no budget, so their rows are the same at every scale."""
    ones = np.ones(len(log.played))
    logged = Estimate(Choices(log.outcomes, ones, ones), Observations(log.outcomes, log.outcomes, ones))
    rows = []
    for (policy, scale), of_folds in fit.policies.items():
        row = {"policy": policy, "budget_scale": scale} | _figures(fit.estimate((policy, scale)), logged, log)
        if policy == "learned":
            prices = np.mean([each.prices * (1 if each.feasible else np.nan) for each in of_folds], 0)
            row |= {f"price_{name}": price for name, price in zip(log.resources, prices, strict=True)}
        else:
            row["arm"] = log.arms[Counter(each.arm for each in of_folds).most_common(1)[0][0]]
            row["arm_share"] = np.mean([each.share for each in of_folds])
        rows.append(row)
    unpriced = {"logged": logged} | ({"given": fit.estimate(("given", 1))} if ("given", 1) in fit.choices else {})
    for policy, estimate in unpriced.items():
        figures = _figures(estimate, logged, log)
        rows += [{"policy": policy, "budget_scale": scale} | figures for scale in scales]
    return pd.DataFrame(rows)


def more(fit: CrossFit) -> Interval | None:
    """What a fifth more of every budget adds, if that was evaluated."""
    if ("learned", MORE) not in fit.choices:
        return None
    return fit.estimate(("learned", MORE)).gain_over(fit.estimate(("learned", 1)))


def _figures(estimate: Estimate, logged: Estimate, log: Log) -> dict[str, Any]:
    return {
        **dict(zip(("reward", "reward_low", "reward_high"), estimate.reward(), strict=True)),
        **{f"cost_{name}": cost for name, cost in zip(log.resources, estimate.costs, strict=True)},
        **{f"margin_{name}": margin for name, margin in zip(log.resources, estimate.cost_margins, strict=True)},
        **dict(zip(("gain", "gain_low", "gain_high"), estimate.gain_over(logged), strict=True)),
        "self_normalised": estimate.self_normalised,
        "effective_rows": estimate.effective_rows,
        "unsupported": estimate.unsupported,
        "excess": estimate.excess,
        "played": estimate.plays / len(log.played),
    }
