"""From a log and a budget to an `Evaluation`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from tqdm.auto import tqdm

from torchbandit.arguments import as_dict, as_list, listing, per_arm, refuse_unknown
from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.data import Log, ReadOptions
from torchbandit.data.column import label
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation import frontier, propensities, wording
from torchbandit.evaluation.allocation import Calibration
from torchbandit.evaluation.crossfit import cross_fit, well_tried
from torchbandit.evaluation.design import resampled
from torchbandit.evaluation.estimates import Observations
from torchbandit.evaluation.labels import NO_COSTS, ArmFinder, named_budget, resource_name, with_ids
from torchbandit.evaluation.lists import ListReader
from torchbandit.evaluation.policies import Given
from torchbandit.evaluation.result import Evaluation, Training
from torchbandit.evaluation.segments import segments
from torchbandit.evaluation.trial import read_trial
from torchbandit.roles import ROLES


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

    It refuses a log that could give a false answer, and warns if the log cannot support one.

    Args:
        log: a path or DataFrame with a row per play, as for `read_log`, and perhaps a `propensity` column.
        budget: {resource: amount}, for as many rounds as the log has. A resource that is left out has no limit.
        budget_share: instead, this share of what the log spent of each resource.
        scales: the multiples of the budget to evaluate, beside 1.
        policy: one of your own to evaluate as well. It is the heading of a column of arms, or a function from a row's
            features, as a dict by heading, to an arm, None or {arm: chance}.
        randomised: whether the log is a trial in which an arm had the same chance in every row of the same date.
        consumption: costs that the log has no column for: {resource: amount} or {resource: {arm: amount}}.
        progress: whether to show a bar if it takes more than a few seconds.
        columns, ignore, scaling, options: as for `read_log`. `columns` may also name the `propensity`, each row's
            `weight` and `unit`, such as its customer, and the time of the play as `round`.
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
        heading = policy if isinstance(policy, str) else None
        trial = read_trial(log, heading, randomised, columns, ignore, scaling, options)
        plays, design, source = _with_costs(trial.log, consumption), trial.design, trial.source
        rare = [arm for arm, tried in zip(plays.arms, well_tried(plays), strict=True) if not tried]
        plays.notes.extend([f"arms {listing(rare)}: too few rows for a learned policy to play them"] * bool(rare))
        amounts, folds = _budget(plays, design.weights, budget, budget_share), design.folds(seed)
        scales = scales if np.isfinite(amounts).any() else [1.0]
        given = None if policy is None else Given(trial, policy if callable(policy) else None)
        reader = ListReader.like(plays, trial.features)
        trial = replace(trial, features={})  # its columns are as large as the file
        pa.default_memory_pool().release_unused()
        if (chances := trial.propensities) is None:
            chances = propensities.estimated(plays, design.weights, trial.epochs, folds)
        evidence = Observations(plays.outcomes, np.zeros_like(plays.outcomes), chances, design, source == "estimated")
        weights = design.weights * trial.epochs.balancing(plays.played, design.weights)
        fit = cross_fit(plays, folds, evidence, weights, amounts, scales, given, parts, seed, bar)
        fit.evidence = evidence.with_levels(trial.stretches)

    table, everyone = frontier.table(fit, plays, scales), np.concatenate(folds)
    limits = {name: amount for name, amount in zip(plays.resources, amounts.tolist(), strict=True) if amount < np.inf}
    arms = pd.Series(np.array([*plays.arms, None], object)[fit.decisions], dtype=object)
    doubts = wording.doubts(table, limits, plays)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    calibration = Calibration.of(fit)
    return Evaluation(
        frontier=table.drop(columns="excess"),
        decisions=with_ids(trial.ids, pd.DataFrame({"row": trial.positions, "arm": arms}), first=1),
        segments=segments(plays, fit.decisions, resampled(everyone, design.weights)),
        budget=limits,
        rounds=design.rounds,
        more=frontier.gain(fit, ("learned", frontier.MORE), ("learned", 1)),
        targeting=frontier.gain(fit, ("learned", 1), ("best_single_arm", 1)),
        propensities=source,
        findings=trial.findings,
        warnings=doubts,
        _training=Training(plays, resampled(everyone, weights), reader, calibration, parts, seed),
    )


def _with_costs(log: Log, consumption: Any) -> Log:
    finder = ArmFinder(log.arms)

    def by_arm(costs: Any) -> dict[str, Any]:
        return {log.arms[at] if (at := finder.position(arm)) >= 0 else label(arm): cost for arm, cost in costs.items()}

    given = {
        resource_name(name): by_arm(costs) if hasattr(costs, "items") else costs
        for name, costs in as_dict("consumption", consumption).items()
    }
    if both := [name for name in given if name in log.resources]:
        raise InputError(f"the log has a column 'cost_{both[0]}' already; list it under ignore to replace it")
    costs = per_arm("consumption", given, log.arms, list(given))[log.played]
    notes = [f"cost_{name}: as given for each arm" for name in given]
    return replace(
        log, outcomes=np.hstack([log.outcomes, costs]), resources=[*log.resources, *given], notes=log.notes + notes
    )


def _budget(log: Log, weights: np.ndarray, budget: Any, share: Any) -> np.ndarray:
    """[resources], with inf for no limit."""
    if share is None:
        return named_budget(budget, log.resources)
    if as_dict("budget", budget):
        raise InputError("give a budget or a budget share, and not both")
    if not log.resources:
        raise InputError(NO_COSTS)
    spent = weights @ log.outcomes[:, 1:]
    return np.where(spent > 0, checks.number("budget_share", share, 0, checks.LARGEST, strict=True) * spent, np.inf)
