"""`torchbandit cluster`: which of a log's arms behave alike."""

import argparse
import sys

from torchbandit.cli import reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a row per play: arm, reward, any cost_* columns, and features")
    parser.add_argument(
        "--fixed-effects", action="store_true", help="give each arm a level of its own, and cluster on slopes alone"
    )
    reading.add_arguments(parser).set_defaults(columns=[], ignore=[], categories=[], numbers=[])


def run(args: argparse.Namespace) -> int:
    from torchbandit.live import cluster_log

    report = cluster_log(args.log, fixed_effects=args.fixed_effects, **reading.keywords(args))
    print(*report.notes, "", sep="\n", file=sys.stderr)
    print(report)
    return 0
