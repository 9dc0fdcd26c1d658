"""Schedules say when feedback is learned from, and when the arms are clustered again."""

from torchbandit.schedules.base import Schedule
from torchbandit.schedules.blocks import block_size as block_size
from torchbandit.schedules.refits import Geometric, Once

__all__ = ["Geometric", "Once", "Schedule"]
