"""Estimators: the mean and uncertainty of each arm's outcomes."""

from torchbandit.core.belief import Belief, Prediction
from torchbandit.core.posterior import Posterior
from torchbandit.estimators.base import Estimator, GivenParameters
from torchbandit.estimators.featureless import WithoutFeatures
from torchbandit.estimators.hierarchical import Hierarchical
from torchbandit.estimators.logistic import Logistic
from torchbandit.estimators.neural import Neural
from torchbandit.estimators.ridge import ClusterRidge
from torchbandit.estimators.shrunk import ShrunkToCluster

__all__ = [
    "Belief",
    "ClusterRidge",
    "Estimator",
    "GivenParameters",
    "Hierarchical",
    "Logistic",
    "Neural",
    "Posterior",
    "Prediction",
    "ShrunkToCluster",
    "WithoutFeatures",
]
