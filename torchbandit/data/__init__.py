"""Reading users' tables and logs. Nothing here imports torch."""

from torchbandit.data.encoder import FeatureEncoder
from torchbandit.data.log import Log, read_log
from torchbandit.data.options import ReadOptions
from torchbandit.data.table import Table, read_table

__all__ = ["FeatureEncoder", "Log", "ReadOptions", "Table", "read_log", "read_table"]
