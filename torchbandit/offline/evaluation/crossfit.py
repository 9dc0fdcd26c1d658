"""Each row's choices, by a model and prices that never saw it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchbandit.data import Log
from torchbandit.offline.evaluation.estimates import Choices, Estimate, Evidence
from torchbandit.offline.evaluation.model import Model
from torchbandit.offline.evaluation.policies import Batch, Given, Priced, Single
from torchbandit.offline.evaluation.pricing import Market

_CELLS = 2_000_000  # rows times arms, predicted at once
_LONG = 200_000  # rows, from which three folds lose little to five
_PROBES = 1000  # rows, on which the folds' policies are compared
_INSTABILITY = 1.0  # for each share of the rows in which two folds' policies differ

Key = tuple[str, float]  # a policy's name and its budget's scale


def split(rows: int, seed: int) -> list[np.ndarray]:
    """Each fold's rows, in random order."""
    return np.array_split(np.random.default_rng(seed).permutation(rows), 5 if rows < _LONG else 3)


@dataclass
class CrossFit:
    """
    Attributes:
        policies: each fold's.
        decisions: [rows], the learned policy's arm at scale 1.
        probed: the arms [probes] that each fold's policy gives the same few rows.
    """

    evidence: Evidence
    decisions: np.ndarray
    choices: dict[Key, Choices] = field(default_factory=dict)
    policies: dict[Key, list[Any]] = field(default_factory=dict)
    probed: dict[Key, list[np.ndarray]] = field(default_factory=dict)

    def estimate(self, key: Key) -> Estimate:
        if key not in self.probed:
            return Estimate(self.choices[key], self.evidence)
        arms = np.array(self.probed[key])
        differing = (arms != np.roll(arms, 1, 0)).sum() / max((np.maximum(arms, np.roll(arms, 1, 0)) >= 0).sum(), 1)
        return Estimate(self.choices[key], self.evidence, min(_INSTABILITY * differing, 1))

    def note(self, key: Key, rows: np.ndarray, choices: Choices) -> None:
        if key not in self.choices:
            self.choices[key] = Choices.blank(*self.evidence.outcomes.shape)
        self.choices[key].fill(rows, choices)


def cross_fit(
    log: Log,
    folds: list[np.ndarray],
    propensities: np.ndarray,
    budget: np.ndarray,
    scales: Sequence[float],
    given: Given | None,
    parts: Mapping[str, Any],
    seed: int,
    done: Callable[[], Any],
) -> CrossFit:
    """`budget` is [resources], and inf where there is none. `done` is called after each fit and each fold."""
    count, size = len(log.played), max(_CELLS // len(log.arms), 1)
    found = CrossFit(Evidence(log.outcomes, np.zeros_like(log.outcomes), propensities), np.empty(count, int))
    for fold, held_out in enumerate(folds):
        seen = np.concatenate(folds[fold + 1 :] + folds[:fold])
        model = Model(log, np.sort(seen), budget, parts, seed)
        done()
        sample, probes = (next(_batches(log, model, rows, size)) for rows in (seen, folds[0][:_PROBES]))
        market = Market(sample, log.outcomes[sample.rows, 1:], propensities[sample.rows], model.no_op_score)
        policies: dict[Key, Priced | Single] = {}
        for name, find in (("learned", market.priced), ("best_single_arm", market.single)):
            policies |= {(name, scale): find(scale * budget / count) for scale in scales}
        for key, policy in policies.items():
            found.policies.setdefault(key, []).append(policy)
            found.probed.setdefault(key, []).append(policy.arms(probes))

        for batch in _batches(log, model, held_out, size):
            found.evidence.predicted[batch.rows] = batch.of_arms(batch.played)
            for key, policy in policies.items():
                found.note(key, batch.rows, batch.choices(arms := policy.arms(batch), policy.share))
                if key == ("learned", 1):
                    found.decisions[batch.rows] = arms
            if given:
                found.note(("given", 1), batch.rows, given.choices(batch))
        done()
    return found


def _batches(log: Log, model: Model, rows: np.ndarray, size: int) -> Iterator[Batch]:
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        yield Batch(some, log.played[some], model(some))
