"""Every arm's expected outcomes, from learners that are each fitted on some of a log."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbandit.core.problem import Problem
from torchbandit.core.statistics import Statistics
from torchbandit.data import Log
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
    bounds = np.where((largest := log.outcomes[:, 1:].max(0)) > 0, largest, 1.0)
    amounts = np.minimum(budget, bounds * rows).tolist()
    problem = Problem(arms, width, rows, amounts or None, np.tile(bounds, (arms, 1)), log.encoder.blocks)
    parts = {**parts, "explorer": parts.get("explorer") or LightStart()}
    together = max(_CELLS // (rows * (width + arms * problem.outputs) + arms * problem.outputs * width**2), 1)
    for first in range(0, len(subsets), together):
        group = subsets[first : first + together]
        learner = Learner(problem, len(group), seed, first_run=first, **parts)
        learner.warm_start(_statistics(log, group))
        predictor, no_op_score = _Predictor(learner, log), learner.explorer.no_op_score
        if len(group) == 1:
            yield Model(predictor.first_run, no_op_score)
        else:
            yield from (Model(partial(np.take, table, axis=0), no_op_score) for table in predictor(np.arange(rows)))


class _Predictor:
    """No prediction is below the least that the log has, and a cost that the arm fixes is not modelled at all."""

    def __init__(self, learner: Learner, log: Log) -> None:
        self.feature_map, self.belief, self.runs = learner.feature_map, learner.estimator(), learner.runs
        self.contexts, self.fixed = log.contexts, fixed_costs(log)
        self.least = torch.tensor([log.outcomes[:, 0].min(), *[0.0] * len(log.resources)])

    @torch.no_grad()
    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """[runs, rows, arms, outputs]."""
        contexts = torch.from_numpy(self.contexts[rows])[:, None].expand(self.runs, -1, -1, -1)
        expected = self.belief.expected(self.feature_map(contexts)).maximum(self.least).contiguous().numpy()
        np.copyto(expected[..., 1:], self.fixed, where=~np.isnan(self.fixed))
        return expected

    def first_run(self, rows: np.ndarray) -> np.ndarray:
        return self(rows)[0]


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
