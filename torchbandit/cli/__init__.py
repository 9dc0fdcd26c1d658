"""The `torchbandit` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`.

Those modules import torch and the like inside `run`, so that `--help` answers at once.
"""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence

from torchbandit import __version__
from torchbandit.cli import allocate, cluster, demo, doctor, evaluate, replay, report, run, status
from torchbandit.errors import InputError, StoreError

_COMMANDS = {
    "demo": (demo, "run the quickstart experiment"),
    "run": (run, "run the experiment that a YAML config describes"),
    "replay": (replay, "replay a table of every arm's outcomes under a budget"),
    "evaluate": (evaluate, "estimate what a budget would earn, from a log of one played arm a row"),
    "allocate": (allocate, "give each row of a new list an arm, within a budget"),
    "report": (report, "draw an experiment's figures and its HTML page"),
    "cluster": (cluster, "group the arms of a log of plays"),
    "status": (status, "show how the deployment in a store stands"),
    "doctor": (doctor, "check a GPU against the CPU, and show the speed of both"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Gives the exit status: 2 for bad input, 1 if a cell, a check or a store failed, 128 plus a signal's number."""
    parser = argparse.ArgumentParser(
        prog="torchbandit", description="Contextual bandits with hard budgets and clustered arms.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, purpose) in _COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        module.add_arguments(commands.add_parser(name, help=purpose, description=description, allow_abbrev=False))
    args, rest = parser.parse_known_args(arguments)
    if "overrides" in args:
        args.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")

    # OpenMP's threads spin while they wait, which triples a run's time when other programs share the cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name that the terminal cannot show must not end a run
    try:
        return _COMMANDS[args.command][0].run(args) or 0
    except (InputError, StoreError) as error:
        print(f"torchbandit: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
