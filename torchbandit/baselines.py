"""Learners to compare with. Each is a plain composition of parts."""

from typing import Any

from torchbandit.clusterers import OneCluster
from torchbandit.estimators import ClusterRidge
from torchbandit.learner import Learner
from torchbandit.oracles import Indifferent
from torchbandit.pricers import FixedPrices
from torchbandit.problem import Problem
from torchbandit.schedules import Once


def uniform(problem: Problem, **options: Any) -> Learner:
    """A random arm every round, until the ledger stops it."""
    parts: dict[str, Any] = {
        "clusterer": OneCluster(),
        "estimator": ClusterRidge(),
        "oracle": Indifferent(),
        "pricer": FixedPrices(),
        "schedule": Once(),
    }
    return Learner(problem, **(parts | options))
