"""The figures of docs/performance.md, on one thread. The peers need `pip install -e ".[peers]"`.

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

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import torch

import torchbandit as tb
from benchmarks import peers
from benchmarks.markdown import heading, row
from benchmarks.memory import resident_megabytes
from torchbandit.environments import Synthetic
from torchbandit.simulation import Tally

SIZE = {"arms": 50, "features": 10, "horizon": 50_000}
PAPER = partial(tb.paper_learner, clusters=4)
LIGHT = partial(tb.Learner, estimator=tb.estimators.ShrunkToCluster(), pricer=tb.pricers.Paced())


def timed(build: Callable, environment: Synthetic, block: int | None, device: str) -> tuple[float, Tally]:
    """Seconds in `act` and `observe`, refits included. A single run has every input checked."""
    runs, horizon = environment.stream.runs, environment.problem.horizon
    check = runs == 1
    learner, tally, seconds = build(environment.problem, runs=runs, device=device), Tally(runs).to(device), 0.0
    environment.to(device)

    def clock() -> float:
        if device != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    # Like the peers, the learner finds its contexts ready, and is not interleaved with their generation.
    ready, first = environment.contexts(0, 1)[0], 0
    while (round := learner.round) < horizon:
        rounds = min(block or learner.next_block(), horizon - round)
        if round + rounds > first + ready.shape[1]:
            ready, first = environment.contexts(round, max(rounds, 256 // runs))[0], round
        contexts = ready[:, round - first :][:, :rounds]
        start = clock()
        decision = learner.act(contexts, check=check)
        seconds += clock() - start
        outcomes, expected = environment.outcomes(round, decision.arms, decision.contexts)
        rewards, consumption = outcomes[..., 0], outcomes[..., 1:]
        start = clock()
        learner.observe(decision, rewards, consumption, check=check)
        seconds += clock() - start
        tally.add(decision.arms, expected, rewards)
    return seconds, tally


def peer_rates(players: dict, rounds: int) -> dict[str, float]:
    environment = Synthetic(**SIZE, dtype="float64").start()
    contexts = environment.contexts(0, rounds)[0][0]
    rewards = (contexts * environment.coefficients[0, :, 0]).sum(-1)
    return {name: rounds / play(contexts.numpy(), rewards.numpy()) for name, play in players.items()}


def libraries(device: str) -> None:
    """A machine's speed drifts, so each of our rows is set against the fastest peer as timed just before and after."""
    rates = peer_rates(peers.LIBRARIES, 10_000)
    fastest = max(rates, key=rates.get)
    heading("Decisions a second", "", "runs", "rounds a call", "decisions a second", "x fastest peer", "reward / OPT")
    for name, rate in (rates | peer_rates({"bare NumPy LinUCB": peers.numpy_lin_ucb}, 10_000)).items():
        row(name, 1, 1, f"{rate:,.0f}", f"{rate / rates[fastest]:.2f}", "no budget")

    def impatient(problem: tb.Problem, **options: object) -> tb.Learner:
        return tb.Learner(problem, schedule=tb.schedules.Geometric(longest_wait=1), **options)

    def peer() -> float:
        return peer_rates({fastest: peers.LIBRARIES[fastest]}, 5000)[fastest]

    for name, build, runs, block, horizon in (
        ("default", tb.Learner, 32, None, 50_000),
        ("default", tb.Learner, 32, 1, 50_000),
        ("default", tb.Learner, 1, 1, 50_000),
        ("default, `longest_wait=1`, T = 5,000", impatient, 1, 1, 5000),
        ("`ShrunkToCluster` and `Paced`", LIGHT, 32, None, 50_000),
        ("`ShrunkToCluster` and `Paced`", LIGHT, 1, 1, 50_000),
        ("paper", PAPER, 32, None, 50_000),
        ("paper", PAPER, 256, 1, 50_000),
    ):
        environment, before = Synthetic(**SIZE | {"horizon": horizon}).start(runs), peer()
        seconds, tally = timed(build, environment, block, device)
        rate, peer_rate = runs * horizon / seconds, (before + peer()) / 2
        share = (tally.reward / environment.optimum().value).mean()
        row(name, runs, block or "blocks", f"{rate:,.0f}", f"{rate / peer_rate:.2f}", f"{share:.4f}")


def compiled(device: str) -> None:
    def with_compile(problem: tb.Problem, build: Callable, **options: object) -> tb.Learner:
        learner = build(problem, **options)
        learner.compile(**({} if device == "cpu" else {"mode": "reduce-overhead"}))
        return learner

    heading("torch.compile, 32 runs in blocks, seconds", "", "eager", "compiled, first time", "compiled, again")
    for name, build in {"default": tb.Learner, "paper": PAPER}.items():
        builds = build, *[partial(with_compile, build=build)] * 2
        row(name, *(f"{timed(each, Synthetic(**SIZE).start(32), None, device)[0]:.1f}" for each in builds))


def _alone(device: str, runs: int, **size: int) -> tuple[float, float]:
    return timed(tb.Learner, Synthetic(**size).start(runs), None, device)[0], resident_megabytes("VmHWM")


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
    # A GPU loads its kernels on first use.
    timed(tb.Learner, Synthetic(**SIZE | {"horizon": 100}).start(2), None, device)
    heading("The default learner in blocks, T = 5,000", "runs", "seconds", "decisions a second", "mean reward")
    for runs in (32, 512):
        seconds, tally = timed(tb.Learner, Synthetic(**SIZE | {"horizon": 5000}).start(runs), None, device)
        row(runs, f"{seconds:.1f}", f"{runs * 5000 / seconds:,.0f}", f"{tally.reward.mean():,.2f}")


def _wall(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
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


SECTIONS = {section.__name__: section for section in (libraries, commands, scaling, batches, compiled)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    for name in arguments.sections:
        SECTIONS[name](arguments.device)
