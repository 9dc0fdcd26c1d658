"""`torchbandit demo`: the quickstart, which needs no file."""

import argparse
import itertools
from pathlib import Path

from torchbandit.cli import experiment
from torchbandit.errors import InputError

# A test keeps this equal to configs/quickstart.yaml.
QUICKSTART = {
    "environment": "base",
    "runs": 16,
    "learners": {"default": {}, "paper": {"builder": "paper_learner", "clusters": 4}},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiment.add_arguments(parser, out_required=False)
    parser.epilog = f"Without --out, results go to the first free folder runs/demo-N. {parser.epilog}"


def run(args: argparse.Namespace) -> int:
    if args.resume and not args.out:
        raise InputError("--resume needs the folder of the experiment, as --out")
    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    args.out = args.out or next(folder for folder in folders if not folder.exists())
    return experiment.conduct(QUICKSTART, args)
