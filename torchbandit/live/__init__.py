"""Live decisions, with arms and resources by name, and what a log says of its arms."""

from torchbandit.live.choice import Choice
from torchbandit.live.deployment import Deployment
from torchbandit.live.loop import Monitor
from torchbandit.live.plays import Receipt
from torchbandit.offline.clusters import ClusterReport, cluster_log

__all__ = ["Choice", "ClusterReport", "Deployment", "Monitor", "Receipt", "cluster_log"]
