"""From a log and a budget to an `Evaluation`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from tqdm.auto import tqdm

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.data import Log, ReadOptions
from torchbandit.data.column import column_name, label
from torchbandit.data.names import as_dict, as_list, listing, per_arm, refuse_unknown
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation import frontier, propensities
from torchbandit.evaluation.crossfit import cross_fit, split, well_tried
from torchbandit.evaluation.estimates import Observations
from torchbandit.evaluation.policies import Given
from torchbandit.evaluation.result import Evaluation
from torchbandit.evaluation.trial import Trial, read_trial
from torchbandit.evaluation.wording import of_the_estimates, of_the_log
from torchbandit.roles import ROLES

_FEWEST_ROWS = 10


def evaluate(
    log: Source,
    budget: Mapping[str, float] | None = None,
    *,
    budget_share: float | None = None,
    scales: Sequence[float] = (0.25, 0.5, 0.75, 1, 1.2, 1.5, 2),
    policy: str | Callable[[dict[str, Any]], Any] | None = None,
    randomised: bool = False,
    consumption: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    scaling: str = "rank",
    options: ReadOptions | None = None,
    **parts: Part,
) -> Evaluation:
    """Estimate what a policy that is learned from a log, and priced to a budget, would earn and spend.

    It warns if the log cannot support the answer.

    Args:
        log: a path or DataFrame with a row per play, as for `read_log`, and perhaps a `propensity` column.
        budget: {resource: amount}, for as many rounds as the log has. A resource that is left out has no limit.
        budget_share: instead, this share of what the log spent of each resource.
        scales: the multiples of the budget to evaluate, beside 1.
        policy: one of your own to evaluate as well. It is the heading of a column of arms, or a function from a row's
            features, as a dict by heading, to an arm, None or {arm: chance}.
        randomised: whether the log is a trial in which an arm had the same chance in every row.
        consumption: costs that the log has no column for: {resource: amount} or {resource: {arm: amount}}.
        progress: whether to show a bar if it takes more than a few seconds.
        columns, ignore, scaling, options: as for `read_log`.
        parts: any of a `Learner`'s, such as `estimator` or `clusterer`.

    Example:
        >>> log = pd.DataFrame({"arm": ["none", "coupon"] * 200, "reward": [10, 14] * 200})
        >>> found = tb.evaluate(log, {"usd": 200}, consumption={"usd": {"none": 0, "coupon": 2}}, randomised=True)
        >>> round(found.reward.value, -2), round(found.prices["usd"])  # 100 coupons, which each add 4
        (4400.0, 2)
    """
    refuse_unknown("a keyword argument", parts, list(ROLES))
    if not (policy is None or isinstance(policy, str) or callable(policy)):
        raise InputError(
            f"policy must be the heading of a column of arms, or a function, got a {type(policy).__name__}"
        )
    seed = checks.whole("seed", seed, least=0, limit=np.inf)
    scales = sorted({1.0, *(checks.number("a scale", scale, strict=True) for scale in as_list("scales", scales))})

    with tqdm(desc="evaluating", delay=3, disable=not progress, leave=False) as bar:
        trial = read_trial(log, policy if isinstance(policy, str) else None, columns, ignore, scaling, options)
        plays = _with_costs(trial.log, consumption)
        if len(plays.played) < _FEWEST_ROWS:
            raise InputError(f"the log has {len(plays.played)} rows, and no estimate is made from under {_FEWEST_ROWS}")
        rare = [arm for arm, tried in zip(plays.arms, well_tried(plays), strict=True) if not tried]
        plays.notes.extend([f"arms {listing(rare)}: too few rows for a learned policy to play them"] * bool(rare))
        amounts, folds = _budget(plays, budget, budget_share), split(len(plays.played), seed)
        scales = scales if np.isfinite(amounts).any() else [1.0]
        source, chances = _propensities(trial, randomised, folds)
        given = None if policy is None else Given(trial, policy if callable(policy) else None)
        del trial  # its columns are as large as the file
        pa.default_memory_pool().release_unused()
        evidence = Observations(plays.outcomes, np.zeros_like(plays.outcomes), chances, source == "estimated")
        fit = cross_fit(plays, folds, evidence, amounts, scales, given, parts, seed, bar)

    table, more = frontier.table(fit, plays, scales), frontier.more(fit)
    limits = {name: amount for name, amount in zip(plays.resources, amounts.tolist(), strict=True) if amount < np.inf}
    arms = pd.Series(np.array([*plays.arms, None], object)[fit.decisions], dtype=object)
    decisions = pd.DataFrame({"row": arms.index, "arm": arms})
    doubts = of_the_log(plays, source) + of_the_estimates(table, limits, plays)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Evaluation(table.drop(columns="excess"), decisions, limits, more, source, doubts, plays, parts, seed)


def _with_costs(log: Log, consumption: Any) -> Log:
    given = {
        _resource(name): {label(arm): cost for arm, cost in costs.items()} if hasattr(costs, "items") else costs
        for name, costs in as_dict("consumption", consumption).items()
    }
    if both := [name for name in given if name in log.resources]:
        raise InputError(f"the log has a column 'cost_{both[0]}' already; list it under ignore to replace it")
    costs = per_arm("consumption", given, log.arms, list(given))[log.played]
    notes = [f"cost_{name}: as given for each arm" for name in given]
    return replace(
        log, outcomes=np.hstack([log.outcomes, costs]), resources=[*log.resources, *given], notes=log.notes + notes
    )


def _budget(log: Log, budget: Any, share: Any) -> np.ndarray:
    """[resources], with inf for no limit."""
    budget = as_dict("budget", budget)
    if budget and share is not None:
        raise InputError("give a budget or a budget share, and not both")
    if (budget or share is not None) and not log.resources:
        raise InputError("a budget needs costs: a cost_* column in the log, or each arm's from consumption or --cost")
    if share is not None:
        spent = log.outcomes[:, 1:].sum(0)
        return np.where(spent > 0, checks.number("budget_share", share, 0, checks.LARGEST, strict=True) * spent, np.inf)
    named = {_resource(name): amount for name, amount in budget.items()}
    if len(named) < len(budget):
        raise InputError(f"budget names a resource twice: {listing(list(budget))}")
    refuse_unknown("budget", named, log.resources)
    amounts = {name: checks.number(f"budget for {name}", amount, strict=True) for name, amount in named.items()}
    return np.array([amounts.get(name, np.inf) for name in log.resources])


def _resource(name: Any) -> str:
    return column_name(name).removeprefix("cost_")


def _propensities(trial: Trial, randomised: bool, folds: list[np.ndarray]) -> tuple[str, np.ndarray]:
    if trial.propensities is not None:
        if randomised:
            raise InputError("the log has propensities, so leave out randomised, or list their column under ignore")
        return "column", trial.propensities
    if randomised:
        return "randomised", propensities.randomised(trial.log)
    return "estimated", propensities.estimated(trial.log, folds)
