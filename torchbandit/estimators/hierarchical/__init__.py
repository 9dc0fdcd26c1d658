"""The default estimator, a file for each of its steps."""

from torchbandit.estimators.hierarchical.estimator import Hierarchical

__all__ = ["Hierarchical"]
