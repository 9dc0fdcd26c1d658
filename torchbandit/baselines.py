"""Learners to compare with. Each is a plain composition, and `options` are further arguments of `Learner`."""

import math
from typing import Any

from torchbandit.clusterers import GivenClusters, OneCluster, OnePerArm
from torchbandit.core.problem import Problem
from torchbandit.estimators import ClusterRidge, GivenParameters, WithoutFeatures
from torchbandit.explorers import LightStart
from torchbandit.learner import Learner, compose
from torchbandit.oracles import Greedy, Indifferent
from torchbandit.pricers import FixedPrices, MirrorDescent

__all__ = ["featureless", "lin_cbwk", "lin_ucb", "per_arm", "true_clusters", "true_parameters", "uniform"]


def lin_cbwk(problem: Problem, **options: Any) -> Learner:
    """Agrawal and Devanur's linCBwK: one model, Z from a random opening, and mirror descent.

    It has a calibrated bound and the no-op, and a tuned Z and step, where the original has worst-case constants.
    """
    return compose(
        problem,
        options,
        explorer=LightStart(rounds=math.isqrt(problem.horizon)),
        clusterer=OneCluster(),
        estimator=ClusterRidge(),
        pricer=MirrorDescent(z_factor=1.0, step_factor=4.0, worst_case_opening=False),
    )


def per_arm(problem: Problem, **options: Any) -> Learner:
    """A ridge regression for each arm."""
    return compose(problem, options, clusterer=OnePerArm(), estimator=ClusterRidge())


def true_clusters(problem: Problem, labels: Any, **options: Any) -> Learner:
    """A ridge regression for each of the true clusters, `labels` [runs, arms]."""
    return compose(problem, options, clusterer=GivenClusters(labels), estimator=ClusterRidge())


def true_parameters(problem: Problem, coefficients: Any, **options: Any) -> Learner:
    """Told the `coefficients` [runs, arms, outputs, features]. It has only the prices to learn."""
    return compose(problem, options, clusterer=OneCluster(), estimator=GivenParameters(coefficients), oracle=Greedy())


def lin_ucb(problem: Problem, **options: Any) -> Learner:
    """LinUCB with a model per arm. It ignores the budget until the ledger stops it."""
    return per_arm(problem, **({"explorer": LightStart(no_op=False), "pricer": FixedPrices()} | options))


def featureless(problem: Problem, **options: Any) -> Learner:
    """A bandit with knapsacks that learns each arm's mean outcomes and ignores the contexts."""
    return compose(problem, options, clusterer=OneCluster(), estimator=WithoutFeatures())


def uniform(problem: Problem, **options: Any) -> Learner:
    """A random arm every round, until the ledger stops it."""
    return compose(
        problem, options, clusterer=OneCluster(), estimator=ClusterRidge(), oracle=Indifferent(), pricer=FixedPrices()
    )
