"""Each row's choices, by a model and prices that never saw it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from torchbandit.clusterers import OneCluster
from torchbandit.data import Log
from torchbandit.data.units import is_currency
from torchbandit.evaluation.design import resampled
from torchbandit.evaluation.estimates import Choices, Estimate, Observations
from torchbandit.evaluation.model import Model, fitted, fixed_costs
from torchbandit.evaluation.policies import Batch, Given, Priced, Single
from torchbandit.evaluation.pricing import Bills, Market

_CELLS = 2_000_000  # rows times arms, predicted at once
_SHORT = 100_000  # rows, below which a model may fit its own rows much better than others
_FEW_PLAYS = 10
_PROBES = 1000  # rows, on which the folds' policies are compared
_SURE = 3  # standard errors, by which an arm must lead the next

Key = tuple[str, float]  # a policy's name and its budget's scale
FREE: Key = "free_arm", 1


def well_tried(log: Log) -> np.ndarray:
    """Bool [arms]. One with a stray row or two would often look best by luck, and could not be evaluated."""
    plays = np.bincount(log.played)
    return plays >= min(_FEW_PLAYS, np.median(plays) / 4)


@dataclass
class CrossFit:
    """
    Attributes:
        decisions: [rows], the learned policy's arm at scale 1.
        policies: each fold's.
        probes: the same few rows, with each fold's predictions.
        bills: each fold's.
    """

    evidence: Observations
    decisions: np.ndarray
    choices: dict[Key, Choices] = field(default_factory=dict)
    policies: dict[Key, list[Any]] = field(default_factory=dict)
    probes: list[Batch] = field(default_factory=list)
    bills: list[Bills] = field(default_factory=list)

    def estimate(self, key: Key) -> Estimate:
        if key not in self.policies:
            return Estimate(self.choices[key], self.evidence)
        scores = [policy.scores(probes) for policy, probes in zip(self.policies[key], self.probes, strict=True)]
        return Estimate(self.choices[key], self.evidence, _instability(np.array(scores)))

    def note(self, key: Key, rows: np.ndarray, choices: Choices) -> None:
        if key not in self.choices:
            self.choices[key] = Choices.blank(*self.evidence.outcomes.shape)
        self.choices[key].fill(rows, choices)


def _instability(scores: np.ndarray) -> float:
    """The share of a policy's choices that another log could change, from each fold's `scores` [folds, n, arms + 1].

    It is not enough to count the rows in which the folds differ. They share most of their data, so they agree just
    when the whole log was lucky. A row is in doubt until its arm leads by several of the jackknife's standard errors.
    Any policy has such rows near its boundaries, where little is at stake, so their share counts only as it nears 1.
    """
    arms, folds = scores.argmax(-1), len(scores)
    plays = (arms < scores.shape[-1] - 1).any(0)
    scores = scores[..., np.isfinite(scores).all((0, 1))]
    leads = np.take_along_axis(scores, scores.mean(0).argmax(-1)[None, :, None], -1) - scores
    doubtful = (leads.mean(0) < _SURE * leads.std(0) * (folds - 1) ** 0.5).any(-1)
    counted = max((doubtful | plays).sum(), 1)
    return max((doubtful.sum() / counted) ** 4, (arms != np.roll(arms, 1, 0)).mean(0).sum() / counted)


def cross_fit(
    log: Log,
    folds: list[np.ndarray],
    evidence: Observations,
    fit_weights: np.ndarray,
    budget: np.ndarray,
    scales: Sequence[float],
    given: Given | None,
    parts: Mapping[str, Any],
    seed: int,
    bar: tqdm,
) -> CrossFit:
    """It fills in `evidence.predicted`. `budget` is [resources], and inf where there is none.

    Models weigh the rows by `fit_weights` [rows].
    """
    count, size, design = len(log.played), max(_CELLS // len(log.arms), 1), evidence.design
    found = CrossFit(evidence, np.empty(count, int))
    pairs = list(combinations(range(len(folds)), 2)) if count < _SHORT else []
    bar.total = len(pairs) + len(folds)
    bar.update(0)

    def without(*left_out: int) -> np.ndarray:
        return np.concatenate([rows for fold, rows in enumerate(folds) if fold not in left_out])

    def models(left_out: Sequence[Sequence[int]], parts: Mapping[str, Any]) -> Iterator[Model]:
        return fitted(log, [resampled(without(*each), fit_weights) for each in left_out], budget, parts, seed)

    def sample(model: Model, rows: np.ndarray, size: int) -> Batch:
        return next(_batches(log, model, resampled(rows, design.weights), size))

    # A policy picks the rows on which its model was lucky, so its bills are checked by models that did not see them.
    checks: list[list[Batch]] = [[] for _ in folds]
    quick = {**parts, "clusterer": parts.get("clusterer") or OneCluster()}  # the default's takes most of a fit's time
    for pair, model in zip(pairs, models(pairs, quick), strict=True):
        for fold, other in (pair, pair[::-1]):
            checks[fold].append(sample(model, folds[other], size // len(folds) + 1))
        bar.update()

    allowed = well_tried(log)
    free, money = allowed & free_arms(log, budget), money_among(log)
    for fold, model in enumerate(models([[fold] for fold in range(len(folds))], parts)):
        seen = sample(model, without(fold), size)
        bills = Bills(Batch(*map(np.concatenate, zip(*checks[fold], strict=True))) if pairs else seen, evidence)
        temper = partial(bills.tempered, means=seen.expected[..., 1:].mean(0))
        market = Market(temper(seen), bills, allowed, model.no_op_score)
        policies: dict[Key, Priced | Single] = {}
        for name, find in (("learned", market.priced), ("best_single_arm", market.single)):
            policies |= {(name, scale): find(scale * budget / design.rounds) for scale in scales}
        if np.isfinite(budget).any():  # a list may be given any budget
            policies["learned", np.inf] = market.priced(np.full(len(budget), np.inf))
        if free.any():
            policies[FREE] = Priced(np.zeros(len(budget)), free, model.no_op_score, True)
        if money.any():
            policies["break_even", 1] = Priced(1.0 * money, allowed, model.no_op_score, True)
        for key, policy in policies.items():
            found.policies.setdefault(key, []).append(policy)
        found.probes.append(temper(sample(model, folds[0], min(size, _PROBES))))
        found.bills.append(bills)

        for batch in map(temper, _batches(log, model, folds[fold], size)):
            evidence.predicted[batch.rows] = batch.of_arms(batch.played)
            for key, policy in policies.items():
                found.note(key, batch.rows, policy.choices(batch))
            found.decisions[batch.rows] = found.policies["learned", 1][-1].arms(batch)
            if given:
                found.note(("given", 1), batch.rows, given.choices(batch))
        bar.update()
    return found


def scarce_among(budget: np.ndarray) -> np.ndarray:
    """Bool [resources], those that have a `budget`, or all if none has."""
    return np.isfinite(budget) | np.isinf(budget).all()


def free_arms(log: Log, budget: np.ndarray) -> np.ndarray:
    """Bool [arms], those that use nothing that is scarce."""
    free = (fixed_costs(log)[:, scarce_among(budget)] == 0).all(1)
    return free & ~free.all()


def money_among(log: Log) -> np.ndarray:
    """Bool [resources], the first that is called like money, unless the rewards are plainly none."""
    named = np.array([name in ("cost", "spend", "money") or is_currency(name) for name in log.resources], bool)
    return named & (named.cumsum() == 1) & (not np.isin(log.outcomes[:, 0], (-1, 0, 1)).all())


def _batches(log: Log, model: Model, rows: np.ndarray, size: int) -> Iterator[Batch]:
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        yield Batch(some, log.played[some], model.predict(some))
