"""Text for a terminal."""

from collections.abc import Sequence


def printable(name: str) -> str:
    """A name that would move the cursor or colour the terminal is shown escaped."""
    return name if name.isprintable() else repr(name)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is flush left, and whose others are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(map(str.rstrip, lines))
