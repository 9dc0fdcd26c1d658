"""The durable part of a deployment: a numbered log of events, and one snapshot. SQLite and PostgreSQL share it all.

Nobody holds a lock while deciding. An event is added by one statement, which succeeds only if its writer has seen
every earlier event, so a worker that dies or stalls holds nobody up.
"""

import os
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import sqlalchemy as sql
from sqlalchemy import exc

from torchbandit.errors import InputError, StoreError
from torchbandit.live.address import Address

VERSION = 1
PATIENCE = 20.0  # seconds, for a store that is busy
_NETWORK = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}

_schema = sql.MetaData()
_Position = sql.BigInteger().with_variant(sql.Integer, "sqlite")  # only that is SQLite's own row number
_head = sql.Table(
    "torchbandit_snapshot",
    _schema,
    sql.Column("id", sql.Integer, primary_key=True, autoincrement=False),
    sql.Column("version", sql.Integer, nullable=False),
    sql.Column("position", _Position, nullable=False),
    sql.Column("content", sql.LargeBinary, nullable=False),
)
_events = sql.Table(
    "torchbandit_events",
    _schema,
    sql.Column("position", _Position, primary_key=True, autoincrement=False),
    sql.Column("time", sql.Double, nullable=False),
    sql.Column("play", sql.Text, index=True),
    sql.Column("body", sql.Text, nullable=False),
)
_position, _body = _events.c.position, _events.c.body
_newest = sql.select(sql.func.max(_position)).scalar_subquery()
_new_row = sql.select(*(sql.bindparam(f"new_{column.name}", type_=column.type) for column in _events.c))
_APPEND = _events.insert().from_select(list(_events.c), _new_row.where(_newest == sql.bindparam("seen")))
_in_order = sql.select(_position, _body).order_by(_position)
_READ = _in_order.where(_position.between(sql.bindparam("first"), sql.bindparam("last")))
_ABOUT = _in_order.where(_events.c.play == sql.bindparam("play"), _position <= sql.bindparam("last"))

Result = TypeVar("Result")
Rows = Sequence[Any]  # (position, body)


class Store:
    """Every method commits before it returns, or raises `StoreError`."""

    def __init__(self, address: Address) -> None:
        self.address, self._lock = address, threading.Lock()
        self._connection: sql.Connection | None = None
        options: dict[str, Any] = {"timeout": PATIENCE, "check_same_thread": False}
        if not address.is_file:
            options = {key: value for key, value in _NETWORK.items() if key not in address.url.query}
        style = "named" if address.is_file else "pyformat"
        try:
            self._engine = sql.create_engine(
                address.url, poolclass=sql.NullPool, connect_args=options, paramstyle=style
            )
        except ImportError:
            raise InputError(
                'a PostgreSQL store needs its driver: run pip install ".[postgres]" in the clone'
            ) from None
        self._driver = self._engine.dialect.loaded_dbapi
        self._compiled: dict[Any, str] = {each: str(each.compile(self._engine)) for each in (_APPEND, _READ, _ABOUT)}
        _stores.add(self)

    def found(self, snapshot: bytes, now: float) -> None:
        """Make the tables and the first snapshot, unless another worker has."""

        def create(connection: sql.Connection) -> None:
            if sql.inspect(connection).has_table(_head.name):
                return
            # One transaction, spelled out since SQLite's driver would begin none for tables.
            connection.exec_driver_sql("BEGIN")
            _schema.create_all(connection)
            connection.execute(_head.insert().values(id=1, version=VERSION, position=0, content=snapshot))
            connection.execute(_events.insert().values(position=0, time=now, body='{"kind": "start"}'))
            connection.exec_driver_sql("COMMIT")

        self._run(create)

    def snapshot(self) -> tuple[int, bytes]:
        """The latest, and the position of the last event in it."""
        if (version := self._run(lambda connection: connection.scalar(sql.select(_head.c.version)))) != VERSION:
            raise InputError(f"the store {self.address} has version {version}, and this release reads up to {VERSION}")
        position, content = self._rows(sql.select(_head.c.position, _head.c.content))[0]
        return position, content

    def keep(self, position: int, snapshot: bytes) -> None:
        self._change(_head.update().where(_head.c.position < position).values(position=position, content=snapshot))

    def oldest(self) -> int:
        """The position of the first event that has not been pruned."""
        return self._rows(sql.select(sql.func.min(_position)))[0][0]

    def read(self, first: int, last: int) -> Rows:
        return self._run(lambda connection: self._execute(connection, _READ, first=first, last=last).fetchall())

    def about(self, play: str, last: int) -> Rows:
        return self._run(lambda connection: self._execute(connection, _ABOUT, play=play, last=last).fetchall())

    def append(self, seen: int, now: float, play: str | None, body: str) -> bool:
        """Add an event, if the newest is the one at `seen`. No two writers may give the same `body`."""
        values = {"seen": seen, "new_position": seen + 1, "new_time": now, "new_play": play, "new_body": body}
        tries = 0

        def add(connection: sql.Connection) -> bool:
            nonlocal tries
            tries += 1
            with suppress(self._driver.IntegrityError):  # another writer was quicker
                if self._execute(connection, _APPEND, **values).rowcount == 1:
                    return True
            # The first try may have been committed just before its connection broke.
            return tries > 1 and connection.scalar(sql.select(_body).where(_position == seen + 1)) == body

        try:
            return self._run(add)
        except StoreError as error:
            error.in_doubt = tries > 0
            raise

    def prune(self, before: float, last: int) -> int:
        """Delete the events from `before` a time that come before the one at `last`. Gives how many."""
        return self._change(_events.delete().where(_events.c.time < before, _position < last))

    def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(exc.SQLAlchemyError):
                connection.close()

    __del__ = disconnect

    def _execute(self, connection: sql.Connection, statement: sql.Executable, **values: Any) -> Any:
        """For the statements of every decision. `Connection.execute` takes ten times as long as SQLite does."""
        (cursor := connection.connection.cursor()).execute(self._compiled[statement], values)
        return cursor

    def _rows(self, statement: sql.Executable) -> Rows:
        return self._run(lambda connection: connection.execute(statement).all())

    def _change(self, statement: sql.Executable) -> int:
        return self._run(lambda connection: connection.execute(statement).rowcount)

    def _run(self, work: Callable[[sql.Connection], Result]) -> Result:
        """A failure is tried again on a new connection. It may be a restart, or a race to make the store."""
        with self._lock:
            started = time.monotonic()
            for pause in (0, 0, 0.05, 0.2):
                if pause:
                    time.sleep(pause)
                try:
                    return work(self._connection or self._connect())
                except BaseException as error:
                    self.disconnect()
                    if not isinstance(error, exc.SQLAlchemyError | self._driver.Error):
                        raise
                    cause = self.address.scrubbed(str(getattr(error, "orig", error)).partition("\n")[0])
                if time.monotonic() - started > 2:
                    break
        if cause == "file is not a database":
            raise InputError(f"{self.address} is not a store, nor any SQLite database")
        raise StoreError(f"the store {self.address} cannot be used: {cause}")

    def _connect(self) -> sql.Connection:
        self._connection = connection = self._engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        if self.address.is_file:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
            connection.exec_driver_sql("PRAGMA synchronous = FULL")
        else:
            connection.exec_driver_sql(f"SET lock_timeout = {round(1000 * PATIENCE)}")
        return connection


# A connection must not cross a fork, as it would under a web server that loads the application first.
_stores: weakref.WeakSet[Store] = weakref.WeakSet()
_paused: list[Store] = []


def _before_fork() -> None:
    for store in list(_stores):
        store._lock.acquire()
        _paused.append(store)
        store.disconnect()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
