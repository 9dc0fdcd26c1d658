"""Every arm's expected outcomes, from a learner that is fitted on some of a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchbandit.data import Log
from torchbandit.explorers import LightStart
from torchbandit.learner import Learner
from torchbandit.live.logs import summarise
from torchbandit.problem import Problem

_MISSED_BILLS = 10  # an arm is free if, at the others' rate, it would have had this many


class Model:
    """No prediction is below the least that the log has, and a cost that the arm fixes is not modelled at all.

    Args:
        rows: those to fit on.
        budget: [resources], inf where there is none.

    Attributes:
        no_op_score: 0, or -inf if the explorer allows no round to be skipped.
    """

    def __init__(self, log: Log, rows: np.ndarray, budget: np.ndarray, parts: Mapping[str, Any], seed: int) -> None:
        played, outcomes, arms = log.played[rows], log.outcomes[rows], len(log.arms)
        self.contexts, self.fixed = log.contexts, fixed_costs(log)
        self.least = torch.tensor([outcomes[:, 0].min(), *[0.0] * len(budget)])

        bounds = np.where((largest := outcomes[:, 1:].max(0)) > 0, largest, 1.0)
        amounts = np.minimum(budget, bounds * len(log.played)).tolist()
        blocks, width = log.encoder.blocks, log.contexts.shape[1]
        problem = Problem(arms, width, len(log.played), amounts or None, np.tile(bounds, (arms, 1)), blocks)
        learner = Learner(problem, seed=seed, **{**parts, "explorer": parts.get("explorer") or LightStart()})
        learner.warm_start(summarise(played, log.contexts[rows], outcomes, arms))
        self.feature_map, self.belief = learner.feature_map, learner.estimator()
        self.no_op_score = learner.explorer.no_op_score

    @torch.no_grad()
    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """[rows, arms, outputs]."""
        features = self.feature_map(torch.from_numpy(self.contexts[rows])[None, :, None])
        expected = self.belief.expected(features)[0].maximum(self.least).contiguous().numpy()
        np.copyto(expected[..., 1:], self.fixed, where=~np.isnan(self.fixed))
        return expected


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
