"""The figures of docs/performance.md. The peers need `pip install -e ".[peers]"`.

Run as `python -m benchmarks.speed [SECTION ...] [--device cuda]`.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean, median

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import torch

import torchbandit as tb
from benchmarks import peers
from benchmarks.markdown import heading, row
from benchmarks.memory import resident_megabytes
from benchmarks.timing import in_batch, one_at_a_time
from torchbandit.environments import Synthetic

TURNS = 3
SIZE = {"arms": 50, "features": 10, "horizon": 50_000}
PAPER = partial(tb.paper_learner, clusters=4)
LIGHT = partial(tb.Learner, estimator=tb.estimators.ShrunkToCluster(), pricer=tb.pricers.Paced())


def impatient(build: Callable) -> Callable:
    return partial(build, schedule=tb.schedules.Geometric(longest_wait=1))


def peer_rate(play: Callable, rounds: int = 5000) -> float:
    environment = Synthetic(**SIZE, dtype="float64").start()
    contexts = environment.contexts(0, rounds)[0][0]
    rewards = (contexts * environment.coefficients[0, :, 0]).sum(-1)
    return rounds / play(contexts.numpy(), rewards.numpy())


def load_kernels(build: Callable, device: str) -> None:
    """They are loaded on first use, on a GPU too."""
    in_batch(build, Synthetic(8, horizon=1000).start(2), None, device)


def libraries(device: str) -> None:
    """A machine's speed drifts, so each timing is set against the peer's just before and after it."""

    def against_the_peer(measure: Callable[[int], tuple[float, float]]) -> list[float]:
        """The medians of a rate, of its ratio and of a reward. `measure` takes a seed."""
        peer, turns = [peer_rate(peers.bayesian_bandits)], []
        for seed in range(TURNS):
            rate, reward = measure(seed)
            peer.append(peer_rate(peers.bayesian_bandits))
            turns.append((rate, rate / mean(peer[-2:]), reward))
        return list(map(median, zip(*turns, strict=True)))

    def ours(build: Callable, runs: int, block: int | None, horizon: int, seed: int) -> tuple[float, float]:
        environment = Synthetic(**SIZE | {"horizon": horizon}).start(runs, seed)
        seconds, tally = one_at_a_time(build, environment) if runs == 1 else in_batch(build, environment, block, device)
        return runs * horizon / seconds, (tally.reward / environment.optimum().value).mean().item()

    heading(
        "Decisions a second", "", "runs", "rounds a call", "decisions a second", "x bayesianbandits", "reward / OPT"
    )
    for name, play in (peers.LIBRARIES | {"bare NumPy LinUCB": peers.numpy_lin_ucb}).items():
        rate, ratio, _ = against_the_peer(lambda seed, play=play: (peer_rate(play), 0))
        row(name, 1, 1, f"{rate:,.0f}", f"{ratio:.2f}", "no budget")
    for name, build, runs, block, horizon in (
        ("default", tb.Learner, 32, None, 50_000),
        ("default", tb.Learner, 1, 1, 50_000),
        ("default, `longest_wait=1`, T = 5,000", impatient(tb.Learner), 1, 1, 5000),
        ("light", LIGHT, 32, None, 50_000),
        ("light", LIGHT, 1, 1, 50_000),
        ("light, `longest_wait=1`, T = 5,000", impatient(LIGHT), 1, 1, 5000),
        ("paper", PAPER, 32, None, 50_000),
        ("paper", PAPER, 256, 1, 50_000),
    ):
        load_kernels(build, device)
        rate, ratio, share = against_the_peer(partial(ours, build, runs, block, horizon))
        row(name, runs, block or "blocks", f"{rate:,.0f}", f"{ratio:.2f}", f"{share:.4f}")


def threads(device: str) -> None:
    def seconds(runs: int, horizon: int, count: int) -> float:
        torch.set_num_threads(count)
        return in_batch(tb.Learner, Synthetic(**SIZE | {"horizon": horizon}).start(runs), None)[0]

    load_kernels(tb.Learner, "cpu")
    heading("The default in blocks, seconds", "runs", "T", "one thread", "two threads", "ratio")
    for runs, horizon in ((32, 50_000), (128, 10_000)):
        turns = [(seconds(runs, horizon, 1), seconds(runs, horizon, 2)) for _ in range(TURNS)]
        times = (f"{median(each):.1f}" for each in zip(*turns, strict=True))
        row(runs, f"{horizon:,}", *times, f"{median(one / two for one, two in turns):.2f}")
    torch.set_num_threads(1)


def compiled(device: str) -> None:
    def with_compile(problem: tb.Problem, build: Callable, **options: object) -> tb.Learner:
        learner = build(problem, **options)
        learner.compile()
        return learner

    heading("torch.compile, 32 runs in blocks, seconds", "", "eager", "compiled, first time", "compiled, again")
    for name, build in {"default": tb.Learner, "paper": PAPER}.items():
        builds = build, *[partial(with_compile, build=build)] * 2
        row(name, *(f"{in_batch(each, Synthetic(**SIZE).start(32), None, device)[0]:.1f}" for each in builds))


def _alone(device: str, runs: int, **size: int) -> tuple[float, float]:
    return in_batch(tb.Learner, Synthetic(**size).start(runs), None, device)[0], resident_megabytes("VmHWM")


def scaling(device: str) -> None:
    heading("The default learner, each in a new process", "runs", "K", "m", "T", "seconds", "peak MB")
    cases = (
        (8, 50, 10, 20_000),
        (80, 50, 10, 20_000),
        (8, 500, 10, 20_000),
        (8, 50, 10, 200_000),
        (1, 10_000, 16, 100_000),
    )
    for runs, arms, features, horizon in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(_alone, device, runs, arms=arms, features=features, horizon=horizon).result()
        row(runs, f"{arms:,}", features, f"{horizon:,}", f"{seconds:.1f}", f"{peak:,.0f}")


def batches(device: str) -> None:
    load_kernels(tb.Learner, device)
    heading("The default learner in blocks, T = 5,000", "runs", "seconds", "decisions a second", "mean reward")
    for runs in (32, 512):
        seconds, tally = in_batch(tb.Learner, Synthetic(**SIZE | {"horizon": 5000}).start(runs), None, device)
        row(runs, f"{seconds:.1f}", f"{runs * 5000 / seconds:,.0f}", f"{tally.reward.mean():,.2f}")


def _wall(*arguments: str, **variables: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def commands(device: str) -> None:
    config = Path(__file__).parents[1] / "configs/base.yaml"
    with tempfile.TemporaryDirectory() as folder:
        whole = _wall("-m", "torchbandit", "run", str(config), "--out", f"{folder}/run", "--device", device)
        timings = json.loads(Path(folder, "run/timings.json").read_text())
    (default, uniform), tables = timings["cells"].values(), timings["tables"]
    heading("torchbandit run configs/base.yaml", "", "seconds")
    row("the whole command", f"{whole:.1f}")
    row("the default learner", f"{default['learner']:.1f}")
    row("uniform play beside it", f"{uniform['learner']:.1f}")
    for part in ("environment", "optimum"):
        row(part, f"{default.get(part, 0) + uniform.get(part, 0):.1f}")
    row("logging and CSV files", f"{default['logging'] + uniform['logging'] + tables:.2f}")

    added = "import time, torch; t = time.time(); import torchbandit as tb; tb.Learner; print(time.time() - t)"
    print(f"\ntorchbandit --help: {_wall('-m', 'torchbandit', '--help'):.2f} s")
    print(f"import, with Learner, after torch: {float(subprocess.check_output([sys.executable, '-c', added])):.2f} s")


# The seconds that a command spends on importing Numba, and on compiling kernels or loading them.
_ON_KERNELS = """
import sys, time
from torchbandit import cli
from torchbandit.kernels.backend import dispatch, plan

def timed(function):
    def call(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
        return result
    return call

seconds, plan.Plan.__init__ = [], timed(plan.Plan.__init__)
dispatch._fingerprinter = dispatch.cache(timed(dispatch._fingerprinter))
cli.main(sys.argv[2:])
open(sys.argv[1], "w").write(str(sum(seconds)))
"""


def start_up(device: str) -> None:
    def demo(cache: str, **variables: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            note = Path(folder, "seconds")
            whole = _wall(
                "-c", _ON_KERNELS, str(note), "demo", "--out", f"{folder}/run", NUMBA_CACHE_DIR=cache, **variables
            )
            return whole, float(note.read_text())

    def turn() -> tuple[tuple[float, float], ...]:
        with tempfile.TemporaryDirectory() as cache:
            return demo(cache), demo(cache), demo(cache, NUMBA_DISABLE_JIT="1")

    heading("torchbandit demo, seconds", "", "in all", "on Numba")
    by_case = zip(*(turn() for _ in range(TURNS)), strict=True)
    for name, turns in zip(("the first time", "later", "with no kernels"), by_case, strict=True):
        row(name, *(f"{median(each):.1f}" for each in zip(*turns, strict=True)))


SECTIONS = {
    section.__name__: section for section in (libraries, threads, commands, start_up, scaling, batches, compiled)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    for name in arguments.sections:
        SECTIONS[name](arguments.device)
