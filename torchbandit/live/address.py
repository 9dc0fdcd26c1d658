"""Where a store is. Nothing here repeats what it was given, which may hold a password."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from torchbandit.errors import InputError

_FORMS = "store must be a file's path, or a URL such as postgresql://user:password@host:5432/database"
_DRIVERS = {"postgresql": "postgresql+psycopg", "postgres": "postgresql+psycopg", "sqlite": "sqlite"}


class Address:
    """Prints without its password."""

    def __init__(self, store: Any) -> None:
        if not isinstance(store, str | os.PathLike):
            raise InputError(f"{_FORMS}, got a {type(store).__name__}")
        text = os.fsdecode(store)
        if "://" in text:
            self.url = _parsed(text)
        elif re.search(r"password\s*=|..:.*@", text, re.IGNORECASE):  # a mistyped URL, not a file's name
            raise InputError(_FORMS)
        else:
            self.url = URL.create("sqlite", database=text)
        if self.is_file:
            self.url = self.url.set(database=_file(self.url.database))

    @property
    def is_file(self) -> bool:
        return self.url.drivername == "sqlite"

    def __repr__(self) -> str:
        return str(self.url.database) if self.is_file else str(self.url.set(drivername="postgresql", query={}))

    def scrubbed(self, message: str) -> str:
        """A driver's message, with no password in it."""
        queried = [value for key, values in self.url.normalized_query.items() if "password" in key for value in values]
        for secret in filter(None, (self.url.password, *queried)):
            for spelling in (secret, quote(secret, safe=""), quote_plus(secret)):
                message = message.replace(spelling, "***")
        return message


def _parsed(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is not None and url.drivername.startswith("sqlite"):
        if url.query or url.username or url.host:
            raise InputError(f"{_FORMS}; an SQLite file takes no host, user or options")
    elif url is None or re.search(r"(@|password\s*=).*@|^[^?]*password\s*=", text, re.IGNORECASE | re.DOTALL):
        # Some of the password would be taken for a host or a database, and be shown.
        raise InputError(f"{_FORMS}, with any @ in the password written as %40")
    if (driver := _DRIVERS.get(url.drivername.partition("+")[0])) is None:
        raise InputError(f"{_FORMS}; {url.drivername} is not supported")
    return url.set(drivername=driver)


def _file(name: str | None) -> str:
    if not name or not name.strip() or name == ":memory:" or "\0" in name:
        raise InputError(f"{_FORMS}; leave it out to keep everything in memory")
    path = Path(name).expanduser().absolute()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot keep a store at {path}: {'it is a folder' if path.is_dir() else 'no such folder'}")
    return str(path)
