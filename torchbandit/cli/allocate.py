"""`torchbandit allocate`: an arm for each row of a new list, within a budget."""

import argparse
import warnings
from pathlib import Path

from torchbandit.cli import reading
from torchbandit.errors import InputError
from torchbandit.terminal import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("evaluation", type=Path, metavar="EVALUATION_DIR", help="a folder that evaluate wrote")
    parser.add_argument("rows", metavar="ROWS", help="a row per round, with the log's features and any ids")
    purpose = "for the whole list (the evaluated budget, scaled to its length)"
    parser.add_argument("--budget", metavar="NAME=AMOUNT", help=purpose, **reading.SEVERAL)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new CSV file")
    reading.add_format(parser.add_argument_group("reading the list"))


def run(args: argparse.Namespace) -> int:
    budget = args.budget and reading.amounts("--budget", args.budget)
    if args.out.exists():
        raise InputError(f"{args.out} exists; give --out a new file")
    if args.out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".json", ".jsonl", ".dta", ".tsv", ".gz"):
        raise InputError(f"--out is written as CSV, so call it {args.out.stem}.csv")
    from torchbandit.evaluation import allocation, wording
    from torchbandit.io import csv_files

    if not (path := args.evaluation / allocation.FILE).is_file():
        raise InputError(
            f"{args.evaluation} has no {allocation.FILE}; run torchbandit evaluate to make a folder that does"
        )
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        allocated = allocation.Allocator.load(path).allocate(args.rows, budget, reading.options(args))
    csv_files.write(allocated, args.out)
    warned = (printable(f"Warning: {doubt.message}") for doubt in doubts)
    print(wording.of_an_allocation(allocated), *warned, f"\nIn {args.out}", sep="\n")
    return 0
