"""`torchbandit evaluate`: what a budget would earn, from a log."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

from torchbandit.cli import reading
from torchbandit.errors import InputError
from torchbandit.terminal import printable

_WRITTEN = ("frontier.csv", "decisions.csv", "report.html", "allocator.pt", "deployment.pt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a row per play: arm, reward, any cost_*, propensity and features")
    budget = parser.add_mutually_exclusive_group()
    budget.add_argument("--budget", metavar="NAME=AMOUNT", help="for as many rounds as LOG has", **reading.SEVERAL)
    budget.add_argument("--budget-share", type=float, metavar="SHARE", help="of what the log spent")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    parser.add_argument(
        "--randomised", "--randomized", action="store_true", help="an arm had the same chance in every row of a date"
    )
    parser.add_argument(
        "--cost",
        nargs="+",
        action="append",
        metavar=("NAME", "ARM=AMOUNT"),
        help="each arm's use of a resource that the log has no column for",
    )
    parser.add_argument("--policy", metavar="COLUMN", help="a column of arms to evaluate as well; empty is no arm")
    parser.add_argument("--parts", metavar="ROLE=PART", help="as in estimator=Logistic", **reading.SEVERAL)
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="of the split into folds, and of the parts")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    reading.add_scaling(reading.add_arguments(parser), default="rank")
    parser.set_defaults(budget=[], cost=[], parts=[], columns=[], ignore=[], categories=[], numbers=[])


def run(args: argparse.Namespace) -> int:
    from torchbandit.io.storage import claimed, has_files

    with claimed(args.out):
        if has_files(args.out):
            raise InputError(f"{args.out} is in use; give --out a new or empty folder")
        return _evaluate(args)


def _evaluate(args: argparse.Namespace) -> int:
    budget, consumption = reading.amounts("--budget", args.budget), _costs(args.cost)
    from torchbandit.evaluation import evaluate

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed with the rest
        evaluation = evaluate(
            args.log,
            budget,
            budget_share=args.budget_share,
            policy=args.policy,
            randomised=args.randomised,
            consumption=consumption,
            seed=args.seed,
            progress=not args.quiet,
            scaling=args.scaling,
            **reading.keywords(args),
            **_parts(args.parts),
        )
    print(*map(printable, evaluation.notes), "", sep="\n", file=sys.stderr)
    print(evaluation, flush=True)
    evaluation.save(args.out)
    evaluation.deployment().save(args.out / "deployment.pt")
    print(f"\nIn {args.out}: {', '.join(_WRITTEN)}")
    return 0


def _costs(uses: list[list[str]]) -> dict[str, dict[str, float]]:
    costs = {name: reading.amounts("--cost", amounts) for name, *amounts in uses}
    if len(costs) < len(uses) or any("=" in name or not amounts for name, amounts in costs.items()):
        raise InputError("--cost takes a resource's name and then each arm's amount, once: --cost usd none=0 coupon=5")
    return costs


def _parts(words: list[str]) -> dict[str, Any]:
    """Each is written as in an experiment's config."""
    if not words:
        return {}
    from torchbandit.experiments.planning import calls, notation, specs
    from torchbandit.roles import ROLES

    given = reading.pairs("--parts", words)
    specs.refuse_unknown("--parts", given, ROLES)
    written = {role: specs.expand(notation.parse(text, f"--parts {role}"), role) for role, text in given.items()}
    return {role: calls.build(calls.resolve(spec, role, [Path()]), None) for role, spec in written.items()}
