"""An evaluation in plain words, with the reasons not to believe it."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.evaluation.estimates import Interval
from torchbandit.evaluation.frontier import BUDGETED, MORE
from torchbandit.evaluation.model import largest_costs
from torchbandit.evaluation.segments import NO_PLAY
from torchbandit.terminal import printable

_FEW_ROWS, _SOME_UNSUPPORTED, _OVERSPENT = 30, 0.02, 1.3


if TYPE_CHECKING:
    from torchbandit.evaluation.result import Evaluation

NAMES = {
    "learned": "the learned policy",
    "given": "your policy",
    "best_single_arm": "the best single arm",
    "free_arm": "the free arm alone",
    "break_even": "where more stops paying",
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
    return bool(not row["played"] or (supported and discord(row) <= row["reward_high"] - row["reward_low"]))


def discord(row: Any) -> float:
    """How far the self-normalised estimate lies outside the interval, rounding aside."""
    check = row["self_normalised"]
    return max(0, max(row["reward_low"] - check, check - row["reward_high"]) - 1e-6 * abs(check))


def sentences(evaluation: "Evaluation") -> list[str]:
    rows, budget = at_the_budget(evaluation.frontier), evaluation.budget
    logged, learned = rows["logged"], rows["learned"]
    terms = f"a budget of {_amounts(budget)}" if budget else "no budget"
    opening = f"The log has {figure(evaluation.rounds)} rounds, which earned {figure(logged['reward'])}{_for(logged)}."
    said = [
        " ".join([opening, _SOURCES[evaluation.propensities], *evaluation.findings]),
        f"Over as many rounds with {terms}, {_verdict(learned)}",
    ]
    if is_answered(learned):
        said += _against_the_free_arm(rows)
        if budget and not any(map(math.isnan, evaluation.prices.values())):
            said.append(_worth(evaluation))
        said += _break_even(rows)
    said += _single_arm(rows, evaluation.targeting)
    said += [_who(evaluation.segments)] * is_answered(learned)
    if "given" in rows:
        said.append((verdict := _verdict(rows["given"]))[0].upper() + verdict[1:])
    return said + [f"Warning: {doubt}" for doubt in evaluation.warnings]


def of_an_allocation(allocation: pd.DataFrame) -> str:
    counts, budget = allocation["arm"].fillna(NO_PLAY).value_counts(), allocation.attrs["budget"]
    lines = [f"{count:>11,} {arm!s}" for arm, count in counts.items()]
    earned, reach = figure(allocation["expected_reward"].sum()), figure(allocation.attrs["reward_margin"])
    lines += ["", f"The {len(allocation):,} rows are expected to earn {earned}, give or take {reach}."]
    for name, margin in allocation.attrs["margin"].items():
        used = f"{figure(allocation[f'expected_cost_{name}'].sum())} {name}"
        used += f" of {figure(budget[name])}" if name in budget else ", which has no budget"
        lines.append(
            f"They are expected to use {used}, give or take {figure(margin)}." if margin else f"They use {used}."
        )
    return "\n".join(map(printable, lines))


def table(frontier: pd.DataFrame) -> pd.DataFrame:
    """The frontier as text. An estimate that the log cannot support is a question mark."""
    priced, lines = frontier["policy"].isin(BUDGETED), []
    for row in frontier[priced | (frontier["budget_scale"] == 1)].to_dict("records"):
        estimates = {"reward": figure(row["reward"]), "check": figure(row["self_normalised"])}
        estimates |= {name[5:] + " used": figure(row[name]) for name in row if name.startswith("cost_")}
        shown = estimates if is_answered(row) else dict.fromkeys(estimates, "?")
        lines.append(
            {
                "policy": row["policy"].replace("_", " "),
                "budget": f"{row['budget_scale']:.0%}" * (row["policy"] in BUDGETED),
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
    comparison = _compared(_interval(row, "gain"), "the log earned")
    earned = _about(_interval(row, "reward"))
    return f"{name} would earn {earned}{_for(row)}{_idle(row)}. That {comparison}. It has {support}"


def _idle(row: Any) -> str:
    return f", and would play nothing in {_percent(1 - row['played'])} of the rounds" * (row["played"] < 0.995)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{figure(100 * share)}%"


def _worth(evaluation: "Evaluation") -> str:
    learned = at_the_budget(evaluation.frontier)["learned"]
    if not any(price and learned[f"cost_{name}"] for name, price in evaluation.prices.items()):
        return "The budget does not bind, so more would buy nothing."
    worths = " and ".join(
        f"one more unit of {name} is worth {figure(price)}" for name, price in evaluation.prices.items()
    )
    if (more := evaluation.more) is None:
        return f"By the model, {worths}."
    return f"With {MORE - 1:.0%} more budget it would add {_about(more)}. By the model, {worths}."


def _against_the_free_arm(rows: dict[str, Any]) -> Iterator[str]:
    if not (free := rows.get("free_arm")) or not is_answered(free):
        return
    learned, lift = rows["learned"], _interval(rows["learned"], "lift")
    rates = [
        f"{figure(lift.value / cost)} ({figure(lift.low / cost)} to {figure(lift.high / cost)}) for each unit of {name}"
        for name, cost in _costs(learned).items()
        if cost > _costs(free)[name] == 0
    ]
    who = f"The free arm alone, {free['arm']}," if isinstance(free["arm"], str) else "The best free arm for each round"
    said = f"{who} would earn {_about(_interval(free, 'reward'))}{_idle(free)}."
    said += f" What the learned policy earns {_compared(lift, 'that')}."
    yield said + f" So its spending adds {' or '.join(rates)}." * bool(rates)


def _break_even(rows: dict[str, Any]) -> Iterator[str]:
    if not (row := rows.get("break_even")) or not is_answered(row):
        return
    money, cost = next((name, cost) for name, cost in _costs(row).items() if row[f"price_{name}"] == 1)
    if not cost:
        yield f"If rewards are money, the model finds no spending that earns its {money} back."
        return
    terms = "If rewards are money" + " and nothing else is limited" * (len(_costs(row)) > 1)
    said = f"{terms}, more budget stops paying at about {figure(cost)} {money}, by the model."
    if (free := rows.get("free_arm")) and is_answered(free) and not _costs(free)[money]:
        value, low, high = _interval(row, "lift")
        net = Interval(value - cost, low - cost - row[f"margin_{money}"], high - cost + row[f"margin_{money}"])
        said += f" Reward less spending there {_compared(net, 'with the free arm alone')}."
    yield said


def _single_arm(rows: dict[str, Any], targeting: Interval | None) -> Iterator[str]:
    if not is_answered(single := rows["best_single_arm"]):
        return
    share = f" in the {_percent(single['arm_share'])} of the rounds that it could pay for," * (
        single["arm_share"] < 0.995
    )
    said = f"The best single arm, {single['arm']},{share} would earn {_about(_interval(single, 'reward'))}."
    if targeting and any(targeting) and is_answered(rows["learned"]):
        said += f" What the learned policy earns {_compared(targeting, 'that')}."
    yield said


def _who(segments: pd.DataFrame) -> str:
    said = []
    for where, shares in segments.iterrows():
        arms = (shares / shares.sum()).nlargest(3)
        named = [f"{share:.0%} get {arm}" for arm, share in arms.items() if share >= min(0.05, arms.max())]
        said.append(f"Where {where} ({shares.sum():.0%} of the rounds)," if where else "Of all rounds,")
        said.append(f"{' and '.join(filter(None, [', '.join(named[:-1]), named[-1]]))}.")
    return " ".join(["Who gets which arm:", said[0][0].lower() + said[0][1:], *said[1:]])


def _compared(difference: Interval, other: str) -> str:
    if difference.low > 0:
        return f"is more than {other}, by {_about(difference)}"
    if difference.high < 0:
        return f"is less than {other}, by {_about(Interval(-difference.value, -difference.high, -difference.low))}"
    return f"is not clearly more or less than {other}: the difference is {_about(difference)}"


def _interval(row: Any, name: str) -> Interval:
    return Interval(*(row[name + side] for side in ("", "_low", "_high")))


def _about(interval: Interval) -> str:
    return "about {} (95% interval {} to {})".format(*map(figure, interval))


def _costs(row: Any) -> dict[str, float]:
    return {name.removeprefix("cost_"): cost for name, cost in row.items() if name.startswith("cost_")}


def _for(row: Any) -> str:
    return f" for {_amounts(costs)}" if (costs := _costs(row)) else ""


def _amounts(amounts: Mapping[str, float]) -> str:
    return " and ".join(f"{figure(amount)} {name}" for name, amount in amounts.items())


def doubts(frontier: pd.DataFrame, budget: Mapping[str, float], log: Log) -> list[str]:
    rows = at_the_budget(frontier)
    found = [doubt for policy in ("learned", "given") if policy in rows for doubt in _of_a_policy(rows[policy])]
    learned, rewards = rows["learned"], log.outcomes[:, 0]
    if rewards.min() == rewards.max():
        found.append("Every reward in the log is the same, so it shows neither a difference nor how sure that is.")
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
