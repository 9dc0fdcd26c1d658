"""`torchbandit cluster`: which of a log's arms behave alike."""

import argparse
import sys
from typing import Any

from torchbandit.cli.replay import _pairs, _separator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("log", metavar="LOG", help="a row per play: arm, reward, any cost_* columns, and features")

    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--columns", metavar="OURS=YOURS", help="other headings, as in arm=model", **several)
    reading.add_argument("--ignore", metavar="COLUMN", help="columns to leave out", **several)
    reading.add_argument("--categories", metavar="COLUMN", help="columns to use as categories", **several)
    reading.add_argument("--numbers", metavar="COLUMN", help="columns to use as numbers, not ids", **several)
    reading.add_argument("--separator", type=_separator, metavar="CHARACTER", help=r"between fields; \t is a tab")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")


def run(args: argparse.Namespace) -> int:
    from torchbandit.data import ReadOptions
    from torchbandit.live import cluster_log

    options = ReadOptions(args.separator, args.encoding, args.decimal, categories=args.categories, numbers=args.numbers)
    report = cluster_log(args.log, columns=_pairs("--columns", args.columns), ignore=args.ignore, options=options)
    print(*report.notes, "", sep="\n", file=sys.stderr)
    print(report)
    return 0
