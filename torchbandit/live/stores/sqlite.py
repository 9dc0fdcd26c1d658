"""A store in an SQLite file, which the processes of one machine share."""

import os
import sqlite3
import struct
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from torchbandit.errors import InputError, StoreError
from torchbandit.live.stores.database import FORMS, Database, Statement

PATIENCE = 20.0  # seconds, for a file that is busy
LONGEST_WAL = 2**22  # bytes
_SECOND = 10**9  # in the unit of a file's times


class SQLite(Database):
    """It refuses to go on in a file that was removed or replaced, where SQLite itself would acknowledge every write."""

    errors, conflict = sqlite3.Error, sqlite3.IntegrityError
    clock, tables, integer, blob = "NULL", "SELECT name FROM sqlite_master", "INTEGER", "BLOB"

    def __init__(self, name: str, create: bool, read_only: bool) -> None:
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        self.path, self._read_only = _checked(name, create), read_only
        self._name, self._wal = str(self.path), f"{self.path}-wal"
        self._file = self.path.stat()  # as last seen
        self._wal_number: int | None = None  # its inode, while we are connected to write
        self._is_gone = False
        _databases.add(self)

    def __repr__(self) -> str:
        return str(self.path)

    def read(self, sql: str, *values: Any) -> list[Any]:
        _leave_the_parent()
        with self._lock:
            self._look()
            return self._connected().execute(sql.format(schema=""), values).fetchall()

    def write(self, *statements: Statement) -> int:
        _leave_the_parent()
        with self._lock:
            connection = self._set_up()
            file, wal_size = self._look()
            if wal_size > LONGEST_WAL or file.st_mtime_ns != self._file.st_mtime_ns:
                self._tend(connection)
            with connection:
                if len(statements) > 1:  # one alone is atomic, and holds the lock for less time
                    connection.execute("BEGIN IMMEDIATE")
                changed = [connection.execute(sql.format(schema=""), values).rowcount for sql, values in statements]
            self._look()
            return changed[-1]

    def disconnect(self) -> None:
        connection, self._connection, self._wal_number = self._connection, None, None
        if connection is not None:
            with nullcontext() if _pid == os.getpid() else _as_if_in_use(self.path):
                connection.close()

    __del__ = disconnect

    def cause(self, error: Exception) -> str:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
            hint = "; Deployment.load reads a file that save wrote"
            raise InputError(f"{self} is not a store, nor any SQLite database{hint}") from None
        return str(error)

    def _connected(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection, self._file = self._connect(), self.path.stat()
        return self._connection

    def _connect(self) -> sqlite3.Connection:
        # With no WAL nobody is writing, and any other reader would make one.
        mode = "rw" if not self._read_only else "ro" if Path(self._wal).exists() else "ro&immutable=1"
        uri = f"{self.path.as_uri()}?mode={mode}"
        return sqlite3.connect(uri, PATIENCE, isolation_level=None, check_same_thread=False, uri=True)

    def _set_up(self) -> sqlite3.Connection:
        """For writing. The read at its end opens the WAL, which no one may then remove."""
        if self._wal_number is None:
            self.disconnect()
            self._look()
            self._connected().executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 0; "
                f"PRAGMA journal_size_limit = {LONGEST_WAL}; SELECT count(*) FROM sqlite_master"
            )
            if not (wal := _status(self._wal)):
                raise sqlite3.OperationalError("it cannot keep a write-ahead log; is it on a local disk?")
            self._wal_number = wal.st_ino
        return self._connected()

    def _look(self) -> tuple[Any, int]:
        """The file's status and the size of its WAL, if they are still the files that we opened."""
        file, wal = _status(self._name), _status(self._wal)
        self._is_gone |= not (file and os.path.samestat(file, self._file))
        self._is_gone |= self._wal_number not in (None, wal and wal.st_ino)
        if self._is_gone:
            raise StoreError(
                f"the store {self} was removed or replaced while in use. Stop the workers, move it away with its -wal "
                "and -shm files, and put a sound copy in its place"
            )
        return file, wal.st_size if wal else 0

    def _tend(self, connection: sqlite3.Connection) -> None:
        """Make a checkpoint, while no one can write. Up to SQLite 3.51.2, a commit during one can lose data.

        It leaves the file's time on a whole second. Any other time shows a stranger's hand, which may be `cp`.
        """
        with closing(self._connect()) as guard:
            guard.execute("BEGIN IMMEDIATE")
            file, wal_size = self._look()
            if file.st_mtime_ns != self._file.st_mtime_ns:
                if file.st_mtime_ns % _SECOND or file.st_size < self._file.st_size:
                    self._is_gone = not _is_sound(guard, connection)
                    self._look()
                connection.execute("PRAGMA shrink_memory")  # drops the pages that it has read
            if wal_size > LONGEST_WAL:
                connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            with suppress(PermissionError):  # only its owner may, so others check it each time
                os.utime(self.path, ns=(file.st_atime_ns, self.path.stat().st_mtime_ns // _SECOND * _SECOND))
            self._file = self.path.stat()


def is_database(path: Any) -> bool:
    """Whether `path` is an SQLite file. One in use is not opened: closing it would release this process's locks."""
    with suppress(OSError, TypeError, ValueError):
        if _status(f"{Path(path).resolve(strict=True)}-wal"):
            return True
        with Path(path).open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    return False


def _checked(name: str, create: bool) -> Path:
    if not name.strip() or name == ":memory:" or "\0" in name:
        raise InputError(f"{FORMS}; leave it out to keep everything in memory")
    path = Path(name).expanduser().resolve()
    try:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"cannot keep a store at {path}: {'it is a folder' if path.is_dir() else 'no such folder'}"
            )
        if not create and not path.exists():
            raise InputError(f"there is no store at {path}")
        with suppress(FileExistsError):  # it will hold every request's features, and its WAL takes its mode
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
    except OSError as error:
        raise StoreError(f"the store {path} cannot be used: {error.strerror}") from None
    return path


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116
    except OSError:
        return None


def _is_sound(new: sqlite3.Connection, old: sqlite3.Connection) -> bool:
    """The `old` connection still has the pages from before any change that SQLite did not make."""
    try:
        before, after = (each.execute("PRAGMA page_count").fetchall() for each in (old, new))
        return before == after and new.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]
    except sqlite3.DatabaseError:
        return False


# A connection must not cross a fork: SQLite would believe that the child holds its parent's locks.
_databases: weakref.WeakSet[SQLite] = weakref.WeakSet()
_paused: list[SQLite] = []
_pid = os.getpid()


def _leave_the_parent() -> None:
    """A fork from C runs no hook. Connections to one file share their locks, so all have to go before one is made."""
    global _pid
    if _pid != os.getpid():
        for database in list(_databases):
            database.disconnect()
            database._lock = threading.Lock()
        _pid = os.getpid()


@contextmanager
def _as_if_in_use(path: Path) -> Iterator[None]:
    """The last connection to close deletes the WAL by its name. An inherited one may know only an older WAL."""
    with ExitStack() as stack:
        with suppress(OSError):
            if sys.platform == "linux":  # which has locks that count against their own process
                import fcntl

                readers_lock = struct.pack("hhqqi0q", fcntl.F_RDLCK, os.SEEK_SET, 2**30 + 2, 510, 0)
                fcntl.fcntl(stack.enter_context(path.open("rb")), fcntl.F_OFD_SETLKW, readers_lock)
        yield


def _before_fork() -> None:
    _leave_the_parent()
    for database in list(_databases):
        database._lock.acquire()
        _paused.append(database)
        database.disconnect()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
