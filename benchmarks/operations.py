"""The launches that one wave of the default learner in configs/base.yaml takes off the CPU.

It counts on the stand-in device, so it needs no GPU. Run as `python -m benchmarks.operations [--runs N] [--top N]`.
"""

import argparse
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.markdown import heading, row
from torchbandit.experiments.execution import shard
from torchbandit.experiments.execution.player import Player
from torchbandit.experiments.execution.processes import Processes
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning.cells import plan
from torchbandit.experiments.planning.config import load
from torchbandit.testing.stand_in import StandIn, stand_in

CONFIG = Path(__file__).parents[1] / "configs/base.yaml"
ACTIVITIES = ("learner", "environment", "optimum")


def count(runs: int | None) -> tuple[dict[str, np.ndarray], StandIn]:
    """The launches, the replays among them and the operations captured, by activity and in total, and the device."""
    config, record = load(CONFIG, {"runs": runs} if runs else None), Record()
    config.wave, cell = config.runs, plan(config)[0]
    with stand_in() as gpu:

        def so_far(device: object = None) -> np.ndarray:
            return np.array([gpu.kernels.total(), gpu.kernels["graph"], gpu.captured.total()])

        # The experiment's own stopwatch divides them up, with the count for a clock.
        with mock.patch.object(shard, "clock", so_far):
            Player(config, Processes(gpu.device), lambda *_, **__: None, None, []).play(cell, record)
    counts = {activity: np.asarray(record.seconds[activity], int) for activity in ACTIVITIES}
    return counts | {"the rest": so_far() - sum(counts.values()), "total": so_far()}, gpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="fewer than the config's are quicker, and change the count little")
    parser.add_argument("--top", type=int, default=0, help="also list this many of the commonest operations")
    args, start = parser.parse_args(), time.perf_counter()
    counts, gpu = count(args.runs)

    heading("One wave", "", "launches from the host", "of which replays", "operations captured")
    for activity, each in counts.items():
        row(activity, *(f"{count:,}" for count in each))
    if args.top:
        heading("The commonest that are not views", "operation", "count")
        for name, times in gpu.kernels.most_common(args.top):
            row(name, f"{times:,}")
    print(f"\nTensors peak at {gpu.peak / 1e6:,.0f} MB. Counting took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
