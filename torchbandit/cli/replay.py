"""`torchbandit replay`: a config made from flags."""

import argparse

from torchbandit.cli import experiment, reading
from torchbandit.errors import InputError

_PASSED_ON = (
    *("outcomes", "contexts", "budget_share", "shuffle", "ignore", "categories", "numbers"),
    *("scaling", "separator", "encoding", "decimal", "day_first", "sheets"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    outcomes = parser.add_argument(
        "outcomes", metavar="OUTCOMES.csv", help="round, arm, reward, a cost_* per resource; or columns for each arm"
    )
    outcomes.required = False  # right after --contexts, it is parsed as one more of those
    parser.add_argument(
        "--contexts", metavar="FILE", help="the features that all arms share, keyed by round", **reading.SEVERAL
    )
    budget = parser.add_mutually_exclusive_group(required=True)
    budget.add_argument("--budget", metavar="NAME=AMOUNT", help="an amount for each resource", **reading.SEVERAL)
    budget.add_argument("--budget-share", type=float, metavar="SHARE", help="of what uniform play would spend")
    parser.add_argument(
        "--file-order", dest="shuffle", action="store_false", help="play the rounds as the file has them, not shuffled"
    )
    experiment.add_arguments(parser)

    reading.add_scaling(reading.add_arguments(parser))


def run(args: argparse.Namespace) -> int:
    _sort_files(args)
    environment = {"class": "Replay.from_files"} | {name: getattr(args, name) for name in _PASSED_ON}
    if args.budget:
        environment["budget"] = reading.amounts("--budget", args.budget)
    if args.columns:
        environment["columns"] = reading.pairs("--columns", args.columns)
    if args.drop_incomplete:
        environment["drop_incomplete"] = True
    given = {name: value for name, value in environment.items() if value is not None}
    return experiment.conduct({"environment": given, "learners": {"default": {}}}, args)


def _sort_files(args: argparse.Namespace) -> None:
    """--contexts takes every word that is no flag: the outcomes too if they come next, and a setting with a space."""
    words = [*(args.contexts or []), *filter(None, [args.outcomes])]
    args.overrides += [word for word in words if word.startswith("--")]
    files = [word for word in words if not word.startswith("--")]
    if len(files) < 1 + bool(args.contexts):
        raise InputError("replay needs the file of outcomes, OUTCOMES.csv")
    *contexts, args.outcomes = files
    args.contexts = contexts[0] if len(contexts) == 1 else contexts or None
