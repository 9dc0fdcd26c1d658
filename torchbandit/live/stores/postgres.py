"""A store on a PostgreSQL server, or behind a pool such as PgBouncer. Nothing here repeats a password."""

import os
import re
import time
from typing import Any
from urllib.parse import parse_qsl, unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.sql import Identifier, Literal

from torchbandit.errors import InputError, StoreError
from torchbandit.live.stores.database import FORMS, Database, Statement

PATIENCE = 8.0  # seconds, for a lock. An answer may take a quarter longer.
_DEFAULTS = {"connect_timeout": 5, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 10_000}
_URL = re.compile(r"[^:]*://(?:(?P<user>[^:/@?]*)(?::(?P<password>[^@]*))?@)?(?P<rest>.*)", re.DOTALL)

# A pool hands each transaction another session, so settings last for a transaction, and nothing is prepared.
_SET_UP = "SET LOCAL lock_timeout = {}"
_DURABLE = "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'"

# Under the default path, a schema that is later named after the role must not hide that role's store in public.
_SCHEMA = """SELECT coalesce((
    SELECT schemaname FROM pg_catalog.pg_tables
    WHERE tablename = 'torchbandit_snapshot' AND tableowner = current_user AND schemaname = ANY(current_schemas(false))
        AND current_setting('search_path') = '"$user", public'
    ORDER BY schemaname = 'public' LIMIT 1
), current_schema())"""


class _Connection(psycopg.Connection):
    """Keepalives do not notice a backend that has stopped, since its kernel still answers them."""

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        deadline = time.monotonic() + (timeout := timeout or 1.25 * PATIENCE)
        try:
            return super().wait(gen, interval, timeout)
        except Exception:
            if time.monotonic() < deadline:
                raise
            raise psycopg.OperationalError(f"timeout: the server gave no answer in {timeout:g} seconds") from None


class PostgreSQL(Database):
    """Its tables are in the first schema of the search path."""

    errors, conflict = psycopg.Error, psycopg.errors.UniqueViolation
    clock, integer, blob = "extract(epoch FROM clock_timestamp())::float8", "BIGINT", "BYTEA"
    tables = "SELECT tablename AS name FROM pg_catalog.pg_tables WHERE schemaname = {name}"

    def __init__(self, url: str) -> None:
        self._connection: psycopg.Connection | None = None
        self._pid, self._schema = os.getpid(), dict[str, str]()
        self._settings = settings = _parsed(url)
        if "," in settings.get("host", ""):
            settings.setdefault("target_session_attrs", "read-write")

    def __repr__(self) -> str:
        user, hosts, ports, database = (self._settings.get(key, "") for key in ("user", "host", "port", "dbname"))
        each = zip(hosts.split(","), ports.split(",") * (1 + hosts.count(",")), strict=False)
        servers = ",".join(f"{host}:{port}" if port else host for host, port in each)
        return f"postgresql://{user}{'@' * bool(user)}{servers}/{database}"

    def read(self, sql: str, *values: Any) -> list[Any]:
        return self._execute((sql, values)).fetchall()

    def write(self, *statements: Statement) -> int:
        return self._execute((_DURABLE, ()), *statements).rowcount

    def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None and self._pid == os.getpid():  # closing a parent's would end its session
            connection.close()

    __del__ = disconnect

    def cause(self, error: Exception) -> str:
        line = str(error).partition("\n")[0]
        for key, secret in self._settings.items():
            line = line.replace(secret, "***") if "password" in key and secret else line
        return line

    def _execute(self, *statements: Statement) -> psycopg.Cursor:
        """Statements that are sent as one text are one transaction, and one round trip. Gives the last one's result."""
        cursor = psycopg.ClientCursor(self._connected())
        sql = ";".join([_SET_UP.format(round(1000 * PATIENCE)), *(sql for sql, _ in statements)])
        values = [value for _, some in statements for value in some]
        return cursor.execute(sql.replace("?", "%s").format(**self._schema), values).set_result(-1)

    def _connected(self) -> psycopg.Connection:
        if self._connection is None or self._pid != os.getpid():
            # Under SQL_ASCII, text would come back as bytes.
            settings: Any = _DEFAULTS | self._settings | {"client_encoding": "UTF8"}
            self._connection = _Connection.connect(autocommit=True, prepare_threshold=None, **settings)
            self._pid = os.getpid()
        if not self._schema:
            ((schema,),) = self._connection.execute(_SCHEMA).fetchall()
            if schema is None:
                raise StoreError(f"the store {self} cannot be used: no schema on its search_path exists")
            prefix, name = (
                kind(schema).as_string(self._connection).replace("%", "%%") for kind in (Identifier, Literal)
            )
            self._schema = {"schema": f"{prefix}.", "name": name}
        return self._connection


def _parsed(url: str) -> dict[str, Any]:
    """libpq reads it, but for the password: it would take one with a / for a port, and show it in its complaint."""
    parts, fault = _URL.fullmatch(url), InputError(f"{FORMS}, with any @ in the password written as %40")
    if not parts or re.search(r"(@|password\s*=).*@|^[^?]*password\s*=", url, re.IGNORECASE | re.DOTALL):
        raise fault
    try:
        place, _, query = parts["rest"].partition("?")
        options: dict[str, Any] = dict(parse_qsl(query, strict_parsing=True))
        settings: dict[str, Any] = conninfo_to_dict(make_conninfo(f"postgresql://{place}", **options))
    except (psycopg.Error, ValueError):
        raise fault from None
    if not re.fullmatch(r"[\d,]*", settings.get("port", "")):
        raise fault
    return {key: unquote(parts[key]) for key in ("user", "password") if parts[key]} | settings
