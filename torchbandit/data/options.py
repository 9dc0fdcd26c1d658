"""What a user may tell the reader."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchbandit.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves ambiguous. The reader's messages say when one is needed.

    Args:
        separator: The character between a text file's fields.
        encoding: A text file's encoding, such as cp1250 or shift_jis.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        categories: Columns to use as categories, whatever they look like. Listing the arm or
            round column takes its cells as written.
        numbers: Columns to use as numbers, even if they look like ids.
        lists_as_text: Whether a column of lists is read as any other text is, unless it is listed
            under `numbers`. Otherwise it is a block.
        sheets: The sheets of a workbook that may be read, if the table could be on several.
        drop_incomplete: Whether a row that lacks its reward or a cost is left out. Otherwise it is refused.
    """

    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    categories: Sequence[str] = ()
    numbers: Sequence[str] = ()
    lists_as_text: bool = False
    sheets: Sequence[str] = ()
    drop_incomplete: bool = False

    def __post_init__(self) -> None:
        for option in ("categories", "numbers", "sheets"):
            object.__setattr__(self, option, as_names(option, getattr(self, option)))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for option in ("day_first", "lists_as_text", "drop_incomplete"):
            if (value := getattr(self, option)) not in (None, True, False):
                raise InputError(f"{option} must be true or false, not {value!r}")
        if self.separator not in (None, *"\t !#$%&*+,/:;=@^|~\x01\x1f"):
            raise InputError(f"separator must be one character, such as ';' or a tab, not {self.separator!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding {self.encoding!r} is not a known text encoding") from None


def as_names(option: str, names: Sequence[str] | None) -> tuple[str, ...]:
    """A lone string is one name, not a list of letters."""
    if not isinstance(names, Iterable | None):
        raise InputError(f"{option} must be a list of names, not {names!r:.80}")
    return (names,) if isinstance(names, str) else tuple(() if names is None else names)


def checked_options(options: ReadOptions | None) -> ReadOptions:
    if not isinstance(options, ReadOptions | None):
        raise InputError(f"options must be a torchbandit.data.ReadOptions, not {options!r:.80}")
    return options or ReadOptions()
