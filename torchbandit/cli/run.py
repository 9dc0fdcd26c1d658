"""`torchbandit run`."""

import argparse
from pathlib import Path

from torchbandit.cli import experiment


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG.yaml")
    experiment.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    return experiment.conduct(args.config, args)
