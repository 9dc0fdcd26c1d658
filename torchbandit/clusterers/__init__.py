"""Clusterers: per-arm statistics in, memberships out."""

from torchbandit.clusterers.base import Clusterer, Clustering
from torchbandit.clusterers.fixed import GivenClusters, OneCluster, OnePerArm

__all__ = ["Clusterer", "Clustering", "GivenClusters", "OneCluster", "OnePerArm"]
