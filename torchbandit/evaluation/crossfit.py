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
from torchbandit.evaluation.estimates import Choices, Estimate, Observations
from torchbandit.evaluation.model import Model, fitted
from torchbandit.evaluation.policies import Batch, Given, Priced, Single
from torchbandit.evaluation.pricing import Bills, Market

_CELLS = 2_000_000  # rows times arms, predicted at once
_LONG = 200_000  # rows, from which three folds lose little to five
_SHORT = 100_000  # rows, below which a model may fit its own rows much better than others
_FEW_PLAYS = 10
_PROBES = 1000  # rows, on which the folds' policies are compared

Key = tuple[str, float]  # a policy's name and its budget's scale


def split(rows: int, seed: int) -> list[np.ndarray]:
    """Each fold's rows, in random order."""
    return np.array_split(np.random.default_rng(seed).permutation(rows), 5 if rows < _LONG else 3)


def well_tried(log: Log) -> np.ndarray:
    """Bool [arms]. One with a stray row or two would often look best by luck, and could not be evaluated."""
    plays = np.bincount(log.played)
    return plays >= min(_FEW_PLAYS, np.median(plays) / 4)


@dataclass
class CrossFit:
    """
    Attributes:
        policies: each fold's.
        decisions: [rows], the learned policy's arm at scale 1.
        probed: the arms [probes] that each fold's policy gives the same few rows.
    """

    evidence: Observations
    decisions: np.ndarray
    choices: dict[Key, Choices] = field(default_factory=dict)
    policies: dict[Key, list[Any]] = field(default_factory=dict)
    probed: dict[Key, list[np.ndarray]] = field(default_factory=dict)

    def estimate(self, key: Key) -> Estimate:
        if key not in self.probed:
            return Estimate(self.choices[key], self.evidence)
        arms = np.array(self.probed[key])
        differing = (arms != np.roll(arms, 1, 0)).sum() / max((np.maximum(arms, np.roll(arms, 1, 0)) >= 0).sum(), 1)
        return Estimate(self.choices[key], self.evidence, differing)

    def note(self, key: Key, rows: np.ndarray, choices: Choices) -> None:
        if key not in self.choices:
            self.choices[key] = Choices.blank(*self.evidence.outcomes.shape)
        self.choices[key].fill(rows, choices)


def cross_fit(
    log: Log,
    folds: list[np.ndarray],
    evidence: Observations,
    budget: np.ndarray,
    scales: Sequence[float],
    given: Given | None,
    parts: Mapping[str, Any],
    seed: int,
    bar: tqdm,
) -> CrossFit:
    """It fills in `evidence.predicted`. `budget` is [resources], and inf where there is none."""
    count, size = len(log.played), max(_CELLS // len(log.arms), 1)
    found = CrossFit(evidence, np.empty(count, int))
    pairs = list(combinations(range(len(folds)), 2)) if count < _SHORT else []
    bar.total = len(pairs) + len(folds)
    bar.update(0)

    def without(*left_out: int) -> np.ndarray:
        return np.concatenate([rows for fold, rows in enumerate(folds) if fold not in left_out])

    # A policy picks the rows on which its model was lucky, so its bills are checked by models that did not see them.
    checks: list[list[Batch]] = [[] for _ in folds]
    quick = {**parts, "clusterer": parts.get("clusterer") or OneCluster()}  # the default's takes most of a fit's time
    for pair, model in zip(pairs, fitted(log, [without(*pair) for pair in pairs], budget, quick, seed), strict=True):
        for fold, other in (pair, pair[::-1]):
            checks[fold].append(next(_batches(log, model, folds[other], size // len(folds) + 1)))
        bar.update()

    subsets = [without(fold) for fold in range(len(folds))]
    models, allowed = fitted(log, subsets, budget, parts, seed), well_tried(log)
    for held_out, seen, check, model in zip(folds, subsets, checks, models, strict=True):
        sample, probes = (next(_batches(log, model, rows, size)) for rows in (seen, folds[0][:_PROBES]))
        bills = Bills(Batch(*map(np.concatenate, zip(*check, strict=True))) if check else sample, evidence)
        temper = partial(bills.tempered, means=sample.expected[..., 1:].mean(0))
        market = Market(temper(sample), bills, allowed, model.no_op_score)
        probes = temper(probes)
        policies: dict[Key, Priced | Single] = {}
        for name, find in (("learned", market.priced), ("best_single_arm", market.single)):
            policies |= {(name, scale): find(scale * budget / count) for scale in scales}
        for key, policy in policies.items():
            found.policies.setdefault(key, []).append(policy)
            found.probed.setdefault(key, []).append(policy.arms(probes))

        for batch in map(temper, _batches(log, model, held_out, size)):
            evidence.predicted[batch.rows] = batch.of_arms(batch.played)
            for key, policy in policies.items():
                found.note(key, batch.rows, policy.choices(batch))
            found.decisions[batch.rows] = policies["learned", 1].arms(batch)
            if given:
                found.note(("given", 1), batch.rows, given.choices(batch))
        bar.update()
    return found


def _batches(log: Log, model: Model, rows: np.ndarray, size: int) -> Iterator[Batch]:
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        yield Batch(some, log.played[some], model.predict(some))
