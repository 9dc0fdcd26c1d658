"""`torchbandit doctor`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="a torch device, such as cuda or cuda:1; by default the accelerator, if any")
    parser.add_argument("--runs", type=int, default=32, metavar="N", help="how many runs are timed at once")
    parser.add_argument("--rounds", type=int, default=2000, metavar="T", help="how long those runs are")
    parser.epilog = "The exit status is 0 if every check passed, and 1 if one failed."


def run(args: argparse.Namespace) -> int:
    from torchbandit import limits
    from torchbandit.core import checks
    from torchbandit.testing import doctor

    runs, rounds = checks.whole("--runs", args.runs, limit=limits.RUNS), checks.whole("--rounds", args.rounds)
    return 0 if doctor.examine(args.device, runs, rounds) else 1
