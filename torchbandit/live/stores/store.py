"""A numbered log of events, and one snapshot.

Nobody holds a lock while deciding. Events are added by one statement, which succeeds only if its writer has seen
every earlier event, so a worker that dies or stalls holds nobody up.
"""

import os
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from torchbandit.errors import InputError, StoreError
from torchbandit.io import migrations
from torchbandit.live.stores.database import FORMS, Database, Statement
from torchbandit.live.stores.sqlite import SQLite

VERSION = migrations.newest("event")  # a store has that of its newest snapshot's writer
_HEAD, _EVENTS = "{schema}torchbandit_snapshot", "{schema}torchbandit_events"

Result = TypeVar("Result")


class Row(NamedTuple):
    """An event, and the play by which it is looked up. No two writers may give the same `body`."""

    time: float
    play: str | None
    body: str


class Store:
    """Every method commits before it returns, or raises `StoreError`. It prints as its address, with no password.

    Attributes:
        time: by the server's clock at the latest `read`, or None if there is no server.
    """

    def __init__(self, address: Any, *, create: bool = True, read_only: bool = False) -> None:
        self._database = _database(address, create, read_only)
        self._locks: dict[int, threading.Lock] = {}  # by process, since a fork may copy one that is held
        self.time: float | None = None

    def __repr__(self) -> str:
        return repr(self._database)

    def exists(self) -> bool:
        """Whether it has been founded. This sets `time` too."""
        database = self._database
        count = f"SELECT count(*), {database.clock} FROM ({database.tables}) AS t WHERE name = 'torchbandit_snapshot'"
        ((found, self.time),) = self._rows(count)
        return bool(found)

    def found(self, snapshot: bytes, start: Row) -> None:
        """Make the tables and the first snapshot, unless another worker has."""
        integer, blob = self._database.integer, self._database.blob
        head = f"id INTEGER PRIMARY KEY, version INTEGER NOT NULL, position {integer} NOT NULL, content {blob} NOT NULL"
        events = f"position {integer} PRIMARY KEY, time DOUBLE PRECISION NOT NULL, play TEXT, body TEXT NOT NULL"
        try:
            self._change(
                (f"CREATE TABLE {_HEAD} ({head})", ()),
                (f"CREATE TABLE {_EVENTS} ({events})", ()),
                (f"CREATE INDEX ix_torchbandit_events_play ON {_EVENTS} (play)", ()),
                (f"INSERT INTO {_HEAD} VALUES (1, ?, 0, ?)", (VERSION, snapshot)),
                (f"INSERT INTO {_EVENTS} VALUES (0, ?, ?, ?)", start),
            )
        except StoreError:
            if not self.exists():
                raise

    def latest(self) -> tuple[bytes, int, list[Any]]:
        """The snapshot, the store's version, and the (position, body) of the snapshot's last event and all later."""
        for _ in range(3):  # it may be pruned between the two reads
            for version, position, snapshot in self._rows(f"SELECT version, position, content FROM {_HEAD}"):
                if version not in range(1, VERSION + 1):
                    raise InputError(f"the store {self} has version {version}, and this release reads up to {VERSION}")
                if (rows := self.read(position, 2**62)) and rows[0][0] == position == rows[-1][0] + 1 - len(rows):
                    return snapshot, version, rows
        raise InputError(f"the store {self} is damaged: its snapshot, or some events after it, are missing")

    def keep(self, position: int, snapshot: bytes) -> None:
        update = f"UPDATE {_HEAD} SET version = ?, position = ?, content = ? WHERE position < ?"
        self._change((update, (VERSION, position, snapshot, position)))

    def oldest(self) -> int:
        """The position of the first event that has not been pruned."""
        return self._rows(f"SELECT min(position) FROM {_EVENTS}")[0][0]

    def read(self, first: int, last: int) -> list[Any]:
        """The (position, body) of each event between two positions."""
        columns = f"position, body, {self._database.clock}"
        rows = self._rows(f"SELECT {columns} FROM {_EVENTS} WHERE position BETWEEN ? AND ? ORDER BY 1", first, last)
        self.time = rows[-1][2] if rows else self.time
        return [row[:2] for row in rows]

    def about(self, play: str, last: int) -> list[Any]:
        """The same for one play's events."""
        return self._rows(
            f"SELECT position, body FROM {_EVENTS} WHERE play = ? AND position <= ? ORDER BY 1", play, last
        )

    def append(self, seen: int, rows: Sequence[Row]) -> bool:
        """Add some events, if the newest is the one at `seen`."""
        slots = ", ".join(["(?, ?, ?, ?)"] * len(rows))
        values = [value for position, row in enumerate(rows, seen + 1) for value in (position, *row)]
        insert = (
            f"INSERT INTO {_EVENTS} SELECT * FROM (VALUES {slots}) AS t WHERE (SELECT max(position) FROM {_EVENTS}) = ?"
        )
        database, tries = self._database, 0

        def add() -> bool:
            nonlocal tries
            tries += 1
            with suppress(database.conflict):  # another writer was quicker
                if database.write((insert, (*values, seen))) > 0:
                    return True
            # The first try may have been committed just before its connection broke.
            own = f"SELECT 1 FROM {_EVENTS} WHERE position = ? AND body = ?"
            return tries > 1 and bool(database.read(own, seen + 1, rows[0].body))

        try:
            return self._run(add)
        except StoreError as error:
            error.in_doubt = True
            raise

    def prune(self, since: float, until: float, play: str | None, last: int) -> int:
        """Delete the events before the first that lies between two times, is `play`'s, or is at `last`."""
        first = f"SELECT min(position) FROM {_EVENTS} WHERE time BETWEEN ? AND ? OR play = ? OR position = ?"
        return self._change((f"DELETE FROM {_EVENTS} WHERE position < ({first})", (since, until, play, last)))

    def disconnect(self) -> None:
        """The next call connects again."""
        self._run(self._database.disconnect)

    def _rows(self, sql: str, *values: Any) -> list[Any]:
        return self._run(lambda: self._database.read(sql, *values))

    def _change(self, *statements: Statement) -> int:
        return self._run(lambda: self._database.write(*statements))

    def _run(self, work: Callable[[], Result]) -> Result:
        """A quick failure is tried again on a new connection, since it may be a restart."""
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            started = time.monotonic()
            for pause in (0, 0, 0.05, 0.2):
                if pause:
                    time.sleep(pause)
                try:
                    return work()
                except BaseException as error:
                    self._database.disconnect()
                    if not isinstance(error, self._database.errors):
                        raise
                    cause = self._database.cause(error)
                if time.monotonic() - started > 2:
                    break
        raise StoreError(f"the store {self} cannot be used: {cause}")


def _database(address: Any, create: bool, read_only: bool) -> Database:
    """No message repeats the address, which may hold a password."""
    if not isinstance(address, str | os.PathLike):
        raise InputError(f"{FORMS}, got a {type(address).__name__}")
    text = os.fsdecode(address).removeprefix("sqlite:///")
    if re.match(r"postgres(ql)?(\+\w+)?://", text):
        try:
            from torchbandit.live.stores.postgres import PostgreSQL
        except ImportError:
            raise InputError(
                'a PostgreSQL store needs its driver: run pip install ".[postgres]" in the clone'
            ) from None
        return PostgreSQL(text)
    if re.search(r"://|password\s*=|..:.*@", text, re.IGNORECASE):  # a mistyped URL, not a file's name
        raise InputError(FORMS)
    return SQLite(text, create, read_only)
