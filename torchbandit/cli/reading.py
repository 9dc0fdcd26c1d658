"""The flags that say how to read a user's file."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from torchbandit.errors import InputError

if TYPE_CHECKING:
    from torchbandit.data import ReadOptions

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_arguments(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("reading the data")
    group.add_argument("--columns", metavar="OURS=YOURS", help="other headings, as in arm=model", **SEVERAL)
    group.add_argument("--ignore", metavar="COLUMN", help="columns to leave out", **SEVERAL)
    group.add_argument("--categories", metavar="COLUMN", help="columns to use as categories", **SEVERAL)
    group.add_argument("--numbers", metavar="COLUMN", help="columns to use as numbers, not ids", **SEVERAL)
    group.add_argument("--drop-incomplete", action="store_true", help="leave out rows that lack a reward or a cost")
    group.add_argument("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add_format(group)
    return group


def add_format(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--separator", type=_separator, metavar="CHARACTER", help=r"between fields; \t is a tab")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--sheets", metavar="NAME", help="the sheets of a workbook that may be read", **SEVERAL)


def add_scaling(group: "argparse._ArgumentGroup", default: str | None = None) -> None:
    purpose = "how numbers are mapped to [0, 1] (rank)"
    group.add_argument("--scaling", choices=("rank", "linear"), default=default, help=purpose)


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags, as arguments of `read_log`."""
    return {"columns": pairs("--columns", args.columns), "ignore": args.ignore, "options": options(args)}


def options(args: argparse.Namespace) -> "ReadOptions":
    """From those of its flags that a command has."""
    from torchbandit.data import ReadOptions

    given = {each.name: getattr(args, each.name, None) for each in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def amounts(flag: str, words: Sequence[str]) -> dict[str, float]:
    """The NAME=AMOUNT words of a flag."""
    found = {}
    for name, text in pairs(flag, words).items():
        try:
            found[name] = float(text)
        except ValueError:
            raise InputError(f"{flag} for {name} must be a plain number such as 1500.5, got {text!r}") from None
    return found


def pairs(flag: str, words: Sequence[str]) -> dict[str, str]:
    """The NAME=VALUE words of a flag."""
    named = {}
    for word in words:
        name, _, value = (piece.strip() for piece in word.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, got {word!r}")
        if name in named:
            raise InputError(f"{flag} names {name!r} twice")
        named[name] = value
    return named


def _separator(text: str) -> str:
    return "\t" if text == r"\t" else text
