"""What `run`, `replay` and `demo` share: their common flags, and running a config from a terminal."""

import argparse
import gc
import importlib
import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchbandit.errors import InputError
from torchbandit.garbage import uncollected
from torchbandit.terminal import aligned

_SHORTHANDS = {
    "runs": ("N", "how many independent runs each learner plays"),
    "seed": ("S", "the seed of the instances and the learners"),
    "device": ("DEVICE", "a torch device, such as cpu or cuda"),
    "devices": ("N", "how many processes or GPUs share the runs"),
}


def add_arguments(parser: argparse.ArgumentParser, *, out_required: bool = True) -> None:
    parser.add_argument("--out", type=Path, required=out_required, metavar="DIR", help="a new or empty folder")
    for name, (metavar, purpose) in _SHORTHANDS.items():
        parser.add_argument(
            f"--{name}", dest="overrides", action="append", type=f"--{name}={{}}".format, metavar=metavar, help=purpose
        )
    parser.add_argument("--resume", action="store_true", help="go on with the experiment in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(overrides=[])
    parser.epilog = "--any.key=value sets any key of the config, as in --learners.greedy.oracle=Greedy."


def conduct(config: Path | Mapping[str, Any], args: argparse.Namespace) -> int:
    """Run a config, and print its closing table. Gives the exit status."""
    import_without_collecting("torchbandit.experiments")
    from torchbandit.experiments.execution import runner
    from torchbandit.experiments.execution.processes import Stopped, is_first
    from torchbandit.experiments.output import hindsight
    from torchbandit.experiments.output.callbacks import Introduction
    from torchbandit.experiments.output.comparison import hindsight_notes, overview

    try:
        with warnings.catch_warnings(action="ignore", category=runner.CellWarning):
            options = {"resume": args.resume, "callbacks": Introduction(), "progress": not args.quiet}
            results = runner.run(config, args.out, overrides=_overrides(args.overrides), **options)
    except (InputError, Stopped) as error:
        if not is_first():  # a launcher that saw this process fail would end the first before it had spoken
            return 0
        if isinstance(error, InputError):
            raise
        print(f"Stopped by {error}. To go on, add --resume to the same command.", file=sys.stderr)
        return 128 + error.number
    if not is_first():
        return 0

    if not results.empty:
        fixed = hindsight.read(args.out)
        for setting, table in overview(results, hindsight=fixed).items():
            print(f"\n{setting}".rstrip("\n") + "\n" + aligned([list(table), *table.to_numpy().tolist()]))
            for note in hindsight_notes(fixed, setting):
                print(note)
        out = shlex.quote(str(args.out))
        print(f"\nMeans of {results['run'].nunique()} runs ± 95% intervals. Results: {args.out / 'results.csv'}")
        print(f"  torchbandit report {out}\n  tensorboard --logdir {out}")
    for name, reason in results.attrs["skipped"].items():
        print(f"torchbandit: {name} was skipped: {reason}", file=sys.stderr)
    for name, failure in results.attrs["failures"].items():
        cause = failure.strip().splitlines()[-1]
        print(f"torchbandit: {name} failed: {cause} (see {args.out / 'failures.txt'})", file=sys.stderr)
    return 1 if results.attrs["failures"] else 0


def import_without_collecting(module: str) -> None:
    """The garbage collector would spend most of a second on the lasting objects that the imports make."""
    if module not in sys.modules:
        with uncollected():
            importlib.import_module(module)
            gc.freeze()


def _overrides(words: Sequence[str]) -> dict[str, Any]:
    """`--key=value` or `--key value`, with the value in YAML."""
    from torchbandit.experiments.planning import notation

    overrides, rest = {}, iter(words)
    for word in rest:
        key, equals, text = word.removeprefix("--").partition("=")
        if not equals:
            text = next(rest, "--")
        if not word.startswith("--") or not key or text.startswith("--"):
            raise InputError(f"cannot understand {word!r}: a setting is written --key=value")
        if key in overrides:
            raise InputError(f"--{key} is given twice")
        overrides[key] = notation.parse(text, f"--{key}")
    return overrides
