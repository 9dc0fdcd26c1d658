"""Estimators: the mean and uncertainty of each arm's outcomes."""

from torchbandit.estimators.base import Estimator
from torchbandit.estimators.ridge import ClusterRidge
from torchbandit.posterior import Posterior

__all__ = ["ClusterRidge", "Estimator", "Posterior"]
