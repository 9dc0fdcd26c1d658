"""The checks of `torchbandit doctor`. Each gives what it found, or raises."""

import tempfile
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchbandit.core.devices import clock, usable_device
from torchbandit.environments import Synthetic
from torchbandit.experiments.execution.runner import CellWarning, run
from torchbandit.experiments.output.listener import Listener
from torchbandit.learner import Learner
from torchbandit.numerics.stream import Stream
from torchbandit.simulation import simulate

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
