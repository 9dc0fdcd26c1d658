"""`torchbandit replay`: a config made from flags."""

import argparse
from collections.abc import Sequence
from typing import Any

from torchbandit.cli import experiment
from torchbandit.errors import InputError

_PASSED_ON = (
    *("outcomes", "contexts", "budget_share", "shuffle", "ignore", "categories", "numbers"),
    *("scaling", "separator", "encoding", "decimal", "day_first"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("outcomes", metavar="OUTCOMES.csv", help="round, arm, reward, a cost_* column per resource")
    parser.add_argument("--contexts", metavar="FILE", help="the features that all arms share, keyed by round")
    budget = parser.add_mutually_exclusive_group(required=True)
    budget.add_argument("--budget", metavar="NAME=AMOUNT", help="an amount for each resource", **several)
    budget.add_argument("--budget-share", type=float, metavar="SHARE", help="of what uniform play would spend")
    parser.add_argument(
        "--file-order", dest="shuffle", action="store_false", help="play the rounds as the file has them, not shuffled"
    )
    experiment.add_arguments(parser)

    reading = parser.add_argument_group("reading the files")
    reading.add_argument("--columns", metavar="OURS=YOURS", help="other headings, as in arm=model", **several)
    reading.add_argument("--ignore", metavar="COLUMN", help="columns to leave out", **several)
    reading.add_argument("--categories", metavar="COLUMN", help="columns to use as categories", **several)
    reading.add_argument("--numbers", metavar="COLUMN", help="columns to use as numbers, not ids", **several)
    reading.add_argument("--scaling", choices=("rank", "linear"), help="how numbers are mapped to [0, 1] (rank)")
    reading.add_argument("--separator", type=_separator, metavar="CHARACTER", help=r"between fields; \t is a tab")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")


def run(args: argparse.Namespace) -> int:
    environment = {"class": "Replay.from_files"} | {name: getattr(args, name) for name in _PASSED_ON}
    if args.budget:
        environment["budget"] = {name: _amount(name, text) for name, text in _pairs("--budget", args.budget).items()}
    if args.columns:
        environment["columns"] = _pairs("--columns", args.columns)
    given = {name: value for name, value in environment.items() if value is not None}
    return experiment.conduct({"environment": given, "learners": {"default": {}}}, args)


def _pairs(flag: str, words: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for word in words:
        name, _, value = (piece.strip() for piece in word.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, got {word!r}")
        if name in pairs:
            raise InputError(f"{flag} names {name!r} twice")
        pairs[name] = value
    return pairs


def _amount(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--budget for {name} must be a plain number such as 1500.5, got {text!r}") from None


def _separator(text: str) -> str:
    return "\t" if text == r"\t" else text
