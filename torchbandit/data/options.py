"""What a user may tell the reader."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves ambiguous. The reader's messages say when one is needed.

    Args:
        separator: The character between a text file's fields.
        encoding: A text file's encoding, such as cp1250 or shift_jis.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        categories: Columns to use as categories, whatever they look like.
        numbers: Columns to use as numbers, even if they look like ids.
    """

    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    categories: Sequence[str] = ()
    numbers: Sequence[str] = ()
