"""Clusterers: per-arm statistics in, memberships out."""

from torchbandit.clusterers.base import Clusterer, Clustering, GivenClusters, OneCluster, OnePerArm
from torchbandit.clusterers.classifier_lasso import ClassifierLasso
from torchbandit.clusterers.club import CLUB
from torchbandit.clusterers.k_regressions import KRegressions
from torchbandit.clusterers.mixture import GaussianMixture

__all__ = [
    "CLUB",
    "ClassifierLasso",
    "Clusterer",
    "Clustering",
    "GaussianMixture",
    "GivenClusters",
    "KRegressions",
    "OneCluster",
    "OnePerArm",
]
