"""Every arm's expected outcomes, from learners that are each fitted on some of a log."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbandit.core.problem import Problem
from torchbandit.core.statistics import Statistics
from torchbandit.data import Log
from torchbandit.estimators import Hierarchical
from torchbandit.explorers import LightStart
from torchbandit.learner import Learner

_MISSED_BILLS = 10  # an arm is free if, at the others' rate, it would have had this many
_CELLS = 8_000_000  # features and predictions, of the models that are fitted together


class Model(NamedTuple):
    predict: Callable[[np.ndarray], np.ndarray]  # from rows' numbers to [rows, arms, outputs]
    no_op_score: float  # 0, or -inf if the explorer allows no round to be skipped


def fitted(
    log: Log, subsets: list[np.ndarray], budget: np.ndarray, parts: Mapping[str, Any], seed: int
) -> Iterator[Model]:
    """A model for each subset of the rows. Those of a short log are the runs of one learner, which is far quicker.

    `budget` is [resources], and inf where there is none.
    """
    (rows, width), arms = log.contexts.shape, len(log.arms)
    longest = max([rows, *map(len, subsets)])
    cells = arms * log.outcomes.shape[1]
    together = max(_CELLS // (longest * width + rows * cells + cells * width**2), 1)
    for first in range(0, len(subsets), together):
        predictor = fit(log, subsets[first : first + together], budget, parts, seed, first)
        no_op_score = predictor.learner.explorer.no_op_score
        if predictor.learner.runs == 1:
            yield Model(partial(_of_rows, predictor, log.contexts), no_op_score)
        else:
            yield from (Model(partial(np.take, table, axis=0), no_op_score) for table in predictor(log.contexts))


def fit(
    log: Log, subsets: list[np.ndarray], budget: np.ndarray, parts: Mapping[str, Any], seed: int, first_run: int = 0
) -> "Predictor":
    """One learner, with a run for each subset of the rows."""
    (rows, width), arms = log.contexts.shape, len(log.arms)
    bounds = np.where((largest := log.outcomes[:, 1:].max(0)) > 0, largest, 1.0)
    amounts = np.minimum(budget, bounds * rows).tolist()
    problem = Problem(arms, width, rows, amounts or None, np.tile(bounds, (arms, 1)), log.encoder.blocks)
    # Nothing is explored here, so a feature that has not set the arms apart need not be kept worth trying.
    defaults: dict[str, Any] = {"explorer": LightStart(), "estimator": Hierarchical(relevance=1.0)}
    parts = defaults | {role: part for role, part in parts.items() if part is not None}
    learner = Learner(problem, len(subsets), seed, first_run=first_run, **parts)
    learner.warm_start(_statistics(log, subsets))
    return Predictor(learner, float(log.outcomes[:, 0].min()), fixed_costs(log))


class Predictor:
    """No reward is predicted below `least`, nor a cost below 0. Those `fixed` [arms, resources] are not modelled."""

    def __init__(self, learner: Learner, least: float, fixed: np.ndarray) -> None:
        self.learner, self.least, self.fixed, self._belief = learner, least, fixed, learner.estimator()

    @torch.no_grad()
    def __call__(self, contexts: np.ndarray) -> np.ndarray:
        """[n, features] -> [runs, n, arms, outputs]."""
        features = self.learner.feature_map(torch.from_numpy(contexts)[:, None].expand(self.learner.runs, -1, -1, -1))
        least = torch.tensor([self.least, *[0.0] * self.fixed.shape[1]])
        expected = self._belief.expected(features).maximum(least).contiguous().numpy()
        np.copyto(expected[..., 1:], self.fixed, where=~np.isnan(self.fixed))
        return expected


def _of_rows(predictor: Predictor, contexts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return predictor(contexts[rows])[0]


def _statistics(log: Log, subsets: list[np.ndarray]) -> Statistics:
    """A run for each subset. The shorter ones are filled up with no-ops."""
    longest = max(map(len, subsets))
    rows = np.stack([np.pad(np.sort(subset), (longest - len(subset), 0), constant_values=-1) for subset in subsets])
    arms, contexts, outcomes = np.where(rows >= 0, log.played[rows], -1), log.contexts[rows], log.outcomes[rows]
    return Statistics.from_samples(
        arms, torch.from_numpy(contexts), torch.from_numpy(outcomes), arm_count=len(log.arms)
    )


def largest_costs(log: Log) -> np.ndarray:
    """[arms, resources]."""
    largest = np.zeros((len(log.arms), len(log.resources)))
    np.maximum.at(largest, log.played, log.outcomes[:, 1:])
    return largest


def fixed_costs(log: Log) -> np.ndarray:
    """[arms, resources], NaN unless every arm always costs the same, or this arm has clearly never cost anything."""
    costs, largest = log.outcomes[:, 1:], largest_costs(log)
    bills_due = np.bincount(log.played)[:, None] * (costs > 0).mean(0)
    fixed = (costs == largest[log.played]).all(0) | ((largest == 0) & (bills_due >= _MISSED_BILLS))
    return np.where(fixed, largest, np.nan)
