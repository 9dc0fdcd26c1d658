"""`torchbandit report`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of run or replay")
    parser.add_argument("--reference", metavar="LEARNER", help="the learner to compare with (the first)")


def run(args: argparse.Namespace) -> None:
    from torchbandit.report import write_report

    print(write_report(args.folder, reference=args.reference))
