"""What a store needs of a database."""

from collections.abc import Sequence
from typing import Any, Protocol

FORMS = "store must be a file's path, or a URL such as postgresql://user:password@host:5432/database"

Statement = tuple[str, Sequence[Any]]  # SQL with a ? for each value, and {schema} before a table's name


class Database(Protocol):
    """It connects when it is used, and anew in each process. It prints as its address, with no password.

    Attributes:
        errors: what its driver raises.
        conflict: the one of them that says a key is taken.
        clock: SQL for the server's time in Unix seconds, or NULL.
        tables: SQL for the `name` of each table that {schema} reaches.
        integer, blob: its names for those types.
    """

    errors: type[Exception]
    conflict: type[Exception]
    clock: str
    tables: str
    integer: str
    blob: str

    def read(self, sql: str, *values: Any) -> list[Any]: ...

    def write(self, *statements: Statement) -> int:
        """In one transaction, which is on disk when this returns. Gives the rows that the last one changed."""

    def disconnect(self) -> None: ...

    def cause(self, error: Exception) -> str:
        """One of `errors` in a line that is safe to show."""
