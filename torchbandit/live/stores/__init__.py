"""The durable part of a deployment, on SQLite or PostgreSQL."""

from torchbandit.live.stores.sqlite import is_database
from torchbandit.live.stores.store import VERSION, Row, Store

__all__ = ["VERSION", "Row", "Store", "is_database"]
