"""`torchbandit report`."""

import argparse
from pathlib import Path

from torchbandit.cli.experiment import import_without_collecting
from torchbandit.cli.reading import SEVERAL
from torchbandit.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of run or replay")
    parser.add_argument(
        "--reference", metavar="LEARNER", help="the learner to compare with (the one that is ablated, or the first)"
    )
    kinds = "sweep, settings, ablation, regret, budget, prices, clustering, groups, metrics, or all"
    parser.add_argument("--figures", metavar="KIND", help=kinds, **SEVERAL)
    parser.add_argument("--metric", metavar="COLUMN", help="the column of results.csv to compare (share_of_optimum)")
    parser.add_argument("--learners", metavar="LEARNER", help="those to show, in this order", **SEVERAL)
    parser.add_argument("--size", metavar="WIDTH[xHEIGHT]", help="of each figure, in inches (7)")


def run(args: argparse.Namespace) -> None:
    import_without_collecting("torchbandit.report")
    from torchbandit.report import write_report

    chosen = {name: getattr(args, name) for name in ("reference", "figures", "metric", "learners")}
    print(write_report(args.folder, size=args.size and _inches(args.size), **chosen))


def _inches(text: str) -> float | tuple[float, float]:
    width, by, height = text.lower().partition("x")
    try:
        return (float(width), float(height)) if by else float(width)
    except ValueError:
        raise InputError(f"--size must be in inches, such as 3.3 or 3.3x2.5, got {text!r}") from None
