"""Live decisions, with arms and resources by name."""

from torchbandit.live.choice import Choice
from torchbandit.live.deployment import Deployment
from torchbandit.live.plays import Receipt

__all__ = ["Choice", "Deployment", "Receipt"]
