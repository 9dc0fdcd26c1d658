"""`torchbandit status`: how a live deployment stands."""

import argparse
import json
from collections.abc import Iterable, Sequence
from typing import Any

from torchbandit.terminal import aligned, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="an SQLite file or a postgresql:// URL; it is only read")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from torchbandit.live.status import status

    found = status(args.store)
    print(json.dumps(found, indent=2) if args.json else _text(found))
    return 0


def _text(found: dict[str, Any]) -> str:
    ends, pending = found["period_ends"], found["pending"]
    summary = [
        f"{found['store']} at {found['time']}",
        f"decisions: {found['decisions']:,} in this period, {found['all_decisions']:,} in all",
        *([f"the period ends at {ends}"] if ends else []),
        f"latest entry: {found['latest_entry']}",
        f"pending plays: {pending['plays']:,}" + (f", the oldest from {pending['oldest']}" if pending["plays"] else ""),
    ]
    amounts, shares = ("budget", "spent", "reserved"), ("used", "pace")
    budgets = [
        (name, *(f"{each[key]:,.10g}" for key in amounts), *(_share(each[key]) for key in shares))
        for name, each in found["budgets"].items()
    ]
    tables = [_table(("resource", *amounts, *shares), budgets)] if budgets else []
    for heading, key in (("arm", "arms"), ("no-op", "no_ops")):
        rows = [(name, f"{each['decisions']:,}", _share(each["share"])) for name, each in found[key].items()]
        tables.append(_table((heading, "decisions", "share"), rows))
    return "\n\n".join(["\n".join(summary), *tables])


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return aligned([headings, *([printable(name), *rest] for name, *rest in rows)])
