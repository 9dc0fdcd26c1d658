"""What `torchbandit doctor` prints: the machine, each check's outcome, advice and speed."""

import platform
import shutil
import tempfile
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import torchbandit
from torchbandit import kernels
from torchbandit.core.devices import backend, clock, free_bytes, named_device, usable_device
from torchbandit.core.graphs import CaptureWarning, Graphs
from torchbandit.core.stream import Stream
from torchbandit.environments import Synthetic
from torchbandit.errors import InputError
from torchbandit.experiments.execution.runner import CellWarning, run
from torchbandit.experiments.output.callbacks import Listener
from torchbandit.learner import Learner
from torchbandit.paper import paper_learner
from torchbandit.simulation import Simulation, simulate

_CPU = torch.device("cpu")
_INSTALL = "see https://pytorch.org/get-started/locally/"
_WHEEL = (
    "From torch 2.11 the default wheel is built for CUDA 13, which needs driver 580 or later and supports no V100 or "
    f"Pascal card. `nvidia-smi` shows both. Update the driver, or install a wheel for CUDA 12: {_INSTALL}"
)


def examine(name: str | None, runs: int, rounds: int) -> bool:
    """Print a report on the device `name`, or on this machine's accelerator. Gives whether all checks passed."""
    device, remark = (named_device(name), None) if name else _accelerator()
    if device.type == "meta":
        raise InputError("device 'meta' holds no numbers, so there is nothing to check")
    _show("versions", _versions())
    arithmetic = "compiled kernels" if kernels.are_compiled() else "no compiled kernels, so it is several times slower"
    _show("cpu", f"{platform.machine()}, threads in use: {torch.get_num_threads()}, {arithmetic}")
    if remark:
        _show("accelerator", remark)

    checkup, on_cpu = Checkup(device), device.type == "cpu"
    steps: dict[str, Callable[[], str]] = {} if on_cpu else {"arithmetic": checkup.arithmetic}
    steps |= {} if on_cpu else {str(device): partial(_described, device), "a seeded run": checkup.agreement}
    steps |= {"replayed graphs": checkup.replaying} if Graphs.work_on(device) else {}
    steps |= {"save and load": checkup.saving, "resume": checkup.resuming}
    steps |= {f"speed, {each}": partial(_speed, each, runs, rounds) for each in dict.fromkeys([_CPU, device])}
    for step, check in steps.items():
        try:
            _show(step, check())
        except Exception as error:  # a driver's faults come as many types
            cause = str(error).strip() or type(error).__name__
            _show(step, f"FAILED: {cause}")
            print(f"\n{_advice(error, device)}")
            return False
    print(f"\nEvery check passed on {device}.")
    return True


def _accelerator() -> tuple[torch.device, str | None]:
    """The device to check, and if that is the CPU, why."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is not None and found.type != "mps":
        return found, None
    if found is not None:
        return _CPU, "Apple's MPS has no float64, so this is a report on the CPU"
    hint = f". An NVIDIA driver is installed. {_no_cuda()}" if shutil.which("nvidia-smi") else ""
    return _CPU, f"none found, so this is a report on the CPU{hint}"


def _versions() -> str:
    versions = {"torchbandit": torchbandit.__version__, "Python": platform.python_version()}
    versions |= {"torch": torch.__version__, "CUDA": torch.version.cuda or "none"}
    versions |= {package: metadata.version(package) for package in ("lightning", "numpy")}
    return ", ".join(f"{package} {version}" for package, version in versions.items())


def _described(device: torch.device) -> str:
    name = backend(device).get_device_name(device) if hasattr(backend(device), "get_device_name") else device.type
    free = free_bytes(device)
    return name if free is None else f"{name}, {free / 2**30:.1f} GiB free"


def _speed(device: torch.device, runs: int, rounds: int) -> str:
    return f"{decisions_a_second(device, runs, rounds):,.0f} decisions a second, in {runs:,} runs of {rounds:,} rounds"


def _advice(error: Exception, device: torch.device) -> str:
    said = str(error).lower()
    if isinstance(error, Disagreement):
        return f"Do not rely on results from {device}. Try another release of torch or the driver, or use the CPU."
    if isinstance(error, CaptureWarning):
        return "Runs on this device will go on eagerly, which is slower. Try another release of torch."
    if "out of memory" in said:
        return "The device is short of memory. Stop other programs that use it, or time fewer runs with --runs."
    if device.type == "cuda" and (not torch.cuda.is_available() or "no kernel image" in said):
        return _no_cuda()
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        return f"Torch sees {torch.cuda.device_count()} of this machine's GPUs, from cuda:0. See CUDA_VISIBLE_DEVICES."
    return f"torchbandit cannot use {device} with this build of torch. Try its newest release: {_INSTALL}"


def _no_cuda() -> str:
    if torch.version.cuda is None:
        return f"This build of torch has no CUDA. Install one that has: {_INSTALL}"
    return f"This build of torch is for CUDA {torch.version.cuda}, and can use no card here. {_WHEEL}"


def _show(label: str, finding: str) -> None:
    print(f"{label:<15} {finding}", flush=True)


# In float64, so that rounding tips no tie. Any other decision would move a total by far more than the tolerance.
_WORLD: dict[str, Any] = {"arms": 8, "clusters": 2, "features": 3, "resources": 2, "horizon": 60, "dtype": "float64"}
_BLOCK, _RUNS = 20, 3
_TOLERANCES = {"reward": 1e-6, "realised_reward": 1e-6, "spent_0": 1e-6, "spent_1": 1e-6, "optimum": 1e-3}


class Disagreement(Exception):
    """A device ran without an error, and gave another result than the CPU."""


class Checkup:
    """Compares `device` with the CPU."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def arithmetic(self) -> str:
        """Comes first, since a card that the build of torch does not support fails only at its first kernel."""
        here, there = Stream(runs=4), Stream(runs=4).to(usable_device(self.device))
        if not torch.equal(here.uniform(5, 5), there.uniform(5, 5).cpu()):
            raise Disagreement("its random numbers are not the CPU's")
        expected, found = (torch.linalg.inv(stream.uniform(5, 5)).cpu() for stream in (here, there))
        if not torch.allclose(found, expected, rtol=1e-9):
            raise Disagreement("its inverse of a float64 matrix is not the CPU's")
        return "the same random numbers, and float64 algebra"

    def agreement(self) -> str:
        return self._compared(_experiment(self.device))

    def replaying(self) -> str:
        """The default and the paper's learner play through captured graphs, and again one operation at a time."""
        longer: dict[str, Any] = _WORLD | {"horizon": 6 * _BLOCK}
        replays = 0
        for build in (Learner, partial(paper_learner, clusters=2, subset_size=2)):
            totals = []
            for eager in (True, False):
                environment = Synthetic(**longer).start(_RUNS).to(self.device)
                learner = build(environment.problem, runs=_RUNS, device=self.device)
                simulation = Simulation(learner, environment, _BLOCK, eager=eager)
                with warnings.catch_warnings(action="error", category=CaptureWarning):
                    while learner.round < environment.problem.horizon:
                        simulation.play_block()
                totals.append(torch.cat([simulation.tally.reward.unsqueeze(1), learner.spent], 1).cpu())
            replays += simulation.replayer.graphs.replays if simulation.replayer else 0
            if not torch.allclose(totals[0], totals[1], rtol=_TOLERANCES["reward"]):
                raise Disagreement("replayed graphs give other results than eager steps")
        return f"{replays} replays give the eager results"

    def resuming(self) -> str:
        """An experiment is cut off in the middle of a wave, and goes on from its checkpoint."""
        with tempfile.TemporaryDirectory() as folder:
            try:
                _experiment(self.device, out=folder, callbacks=_CutOff())
            except _Cut:
                return self._compared(_experiment(self.device, out=folder, resume=True))
        raise AssertionError("the experiment was not cut off")

    def saving(self) -> str:
        """A learner with a pending decision is saved there, and loaded there and on the CPU."""
        environment = Synthetic(**_WORLD).start(_RUNS).to(self.device)
        learner = Learner(environment.problem, _RUNS, device=self.device)
        decision = learner.act(*environment.contexts(0, _BLOCK))
        outcomes = environment.outcomes(0, decision.arms, decision.contexts)[0]
        with tempfile.TemporaryDirectory() as folder:
            learner.save(path := Path(folder, "learner.pt"))
            loaded = [Learner.load(path, device) for device in (self.device, "cpu")]
        for each in loaded:
            each.observe(decision, outcomes[..., 0], outcomes[..., 1:])
        there, here = (each.act(*environment.contexts(_BLOCK, _BLOCK)).arms.cpu() for each in loaded)
        if not torch.equal(there, here):
            raise Disagreement("a saved learner decides differently there and on the CPU")
        return "a saved learner goes on alike there and on the CPU"

    @cached_property
    def _expected(self) -> pd.DataFrame:
        return _experiment(torch.device("cpu"))

    def _compared(self, found: pd.DataFrame) -> str:
        errors = {name: (found[name] / self._expected[name] - 1).abs().max(skipna=False) for name in _TOLERANCES}
        for name, error in errors.items():
            if not error <= _TOLERANCES[name]:
                raise Disagreement(f"{name} differs from the CPU's by {error:.1e} of its value")
        return (
            f"rewards are within {error:.0e} of the CPU's" if (error := errors["reward"]) else "rewards equal the CPU's"
        )


def decisions_a_second(device: torch.device, runs: int, rounds: int) -> float:
    """Of the default learner in blocks, with 50 arms and 10 features, the simulator's work included."""
    for horizon, block in ((min(rounds, 2 * _BLOCK), _BLOCK), (rounds, None)):  # the first loads or compiles kernels
        environment = Synthetic(arms=50, features=10, horizon=horizon).start(runs)
        learner = Learner(environment.problem, runs, device=device)
        start = clock(device)
        simulate(learner, environment, block)
    return runs * rounds / (clock(device) - start)


class _Cut(Exception):
    pass


class _CutOff(Listener):
    def on_log(self, round: int, **_: object) -> None:
        if round == _WORLD["horizon"]:  # the last checkpoint is of the block before
            raise _Cut


def _experiment(device: torch.device, **options: Any) -> pd.DataFrame:
    learners = {name: {"block": _BLOCK} for name in ("default", "uniform")}
    config = {"environment": _WORLD, "learners": learners, "runs": _RUNS, "wave": _RUNS, "checkpoint_seconds": 0}
    with warnings.catch_warnings(action="ignore", category=CellWarning):
        results = run(config | {"device": device}, progress=False, **options)
    for failure in results.attrs["failures"].values():
        raise RuntimeError(failure.strip())
    return results
