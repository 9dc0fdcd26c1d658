"""Checks that a part or an environment keeps its contract."""

import math
import tempfile
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbandit import inputs
from torchbandit.core.decision import of_arms
from torchbandit.core.graphs import CaptureWarning
from torchbandit.core.part import Part
from torchbandit.environments import Environment, Synthetic
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.roles import DECIDING, ROLES, UPDATING
from torchbandit.simulation import Simulation
from torchbandit.testing.devices import host_syncs_caught, stray_tensors_caught
from torchbandit.testing.stand_in import stand_in

Build = Callable[[int, int], tuple[Learner, Environment]]
_BLOCK = 10


def check_part(part: Part | Callable[[Environment], Part]) -> None:
    """Play a part inside the default learner, and raise `AssertionError` naming the first promise it breaks.

    - Scores and prices are finite and of the right shape, on degenerate data too, and when rewards come after costs.
    - A run's decisions do not depend on the runs beside it.
    - A saved and loaded learner goes on as the original does.
    - It makes its tensors on the learner's device, and reads no value between refits.
    - If it says that it is not `stochastic`, it draws nothing for a decision.
    - If it says that it is `capturable`, graphs replay it with the CPU's results.

    It does not judge whether the part learns well. The problem has 6 arms, 3 features, 2 resources and 200 rounds.
    For a part that needs something of the environment, pass a function from the environment to the part.

    Example:
        >>> tb.testing.check_part(tb.choosers.EpsilonGreedy(0.1))
    """

    def by_role(environment: Environment) -> dict[str, Part]:
        made = part if isinstance(part, Part) else part(environment)
        roles = [name for name, role in ROLES.items() if isinstance(made, role.base)]
        if not roles:
            raise InputError(f"part must be one of these kinds: {', '.join(ROLES)}; got {made!r}")
        return {roles[0]: made}

    check_together(by_role)


def check_together(parts: Callable[[Environment], dict[str, Any]]) -> None:
    """The checks of `check_part`, on a learner with all of these parts, by their roles."""

    def build(runs: int, first_run: int) -> tuple[Learner, Environment]:
        environment = Synthetic(6, 2, 3, 2, horizon=200, budget_rate=0.3, dtype="float64").start(runs, 0, first_run)
        return Learner(environment.problem, runs, first_run=first_run, **parts(environment)), environment

    for check in (_device_ready, _runs_independent, _resumes, _survives_degenerate_data, _takes_feedback_in_pieces):
        check(build)
    given = parts(build(1, 0)[1])
    if silent := [role for role, part in given.items() if role in DECIDING and part.stochastic is False]:
        _draws_nothing(build, silent)
    if any(part.capturable for role, part in given.items() if role in DECIDING + UPDATING):
        _replays(build)


def _play(
    learner: Learner,
    environment: Environment,
    until: int,
    distort: Callable[[Tensor], Tensor] = torch.clone,
    outcome_factor: float = 1.0,
) -> Tensor:
    """The arms played, [runs, rounds]."""
    problem, arms = learner.problem, []
    while (round := learner.round) < until:
        contexts = environment.contexts(round, _BLOCK)[0]
        try:
            decision = learner.act(distort(contexts))
        except InputError as error:
            raise AssertionError(f"scores are not finite, or have the wrong shape: {error}") from error
        _require(decision.scores.isfinite().all(), f"scores are not finite at round {round}")
        played = of_arms(contexts, decision.arms)
        outcomes = environment.outcomes(round, decision.arms, played)[0] * outcome_factor
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
        _require(learner.prices.shape == learner.spent.shape, "prices must be [runs, resources]")
        _require(learner.prices.isfinite().all(), f"prices are not finite at round {round}")
        _require(learner.labels.shape == (learner.runs, problem.arms), "labels must be [runs, arms]")
        arms.append(decision.arms)
    return torch.cat(arms, 1)


def _runs_independent(build: Build) -> None:
    together, alone = _play(*build(3, 0), until=100), _play(*build(1, 2), until=100)
    _require(
        torch.equal(together[2:], alone),
        "a run decides differently alone than in a batch: keep runs apart, and draw from self.stream",
    )


def _resumes(build: Build) -> None:
    learner, environment = build(2, 0)
    _play(learner, environment, until=70)
    with tempfile.TemporaryDirectory() as folder:
        learner.save(Path(folder, "learner.pt"))
        loaded = Learner.load(Path(folder, "learner.pt"))
    same = torch.equal(_play(learner, environment, until=120), _play(loaded, environment, until=120))
    _require(same, "a loaded learner decides differently: keep all state in buffers or plain attributes")


def _survives_degenerate_data(build: Build) -> None:
    _play(*build(2, 0), until=60, outcome_factor=0.0)
    _play(*build(2, 0), until=60, distort=torch.zeros_like)
    _play(*build(2, 0), until=60, distort=lambda contexts: contexts[..., :1].expand_as(contexts) * 1e12)


def _takes_feedback_in_pieces(build: Build) -> None:
    """Costs come at once and rewards a block later. The first block's rewards never come."""
    learner, environment = build(2, 0)
    earlier = None
    for round in range(0, 60, _BLOCK):
        decision = learner.act(*environment.contexts(round, _BLOCK))
        _require(decision.scores.isfinite().all(), f"scores are not finite at round {round}, with rewards pending")
        outcomes = environment.outcomes(round, decision.arms, decision.contexts)[0]
        learner.observe(decision, consumption=outcomes[..., 1:])
        if round == _BLOCK:
            learner.close(learner.pending.decisions[0])
        elif earlier:
            learner.observe(*earlier)
        earlier = decision, outcomes[..., 0]


def _device_ready(build: Build) -> None:
    learner, environment = build(2, 0)
    with stray_tensors_caught():
        while learner.round < max(30, learner.explorer.forced_rounds):
            Simulation(learner, environment, _BLOCK).play_block()
    learner.timetable.next_refit = math.inf
    for module in (learner, environment):
        module.to("meta")
    with host_syncs_caught():
        for block in (1, _BLOCK):
            Simulation(learner, environment, block).play_block()


def _draws_nothing(build: Build, roles: list[str]) -> None:
    learner, environment = build(2, 0)
    _play(learner, environment, until=30)
    for role in roles:
        getattr(learner, role).stochastic = None
    is_known = learner.act(*environment.contexts(30, _BLOCK)).propensities.isfinite().all()
    _require(is_known, "it draws random numbers for a decision, and says that it is not stochastic")


def _replays(build: Build) -> None:
    def played(device: torch.device, before_the_last: Callable[[], None]) -> Tensor:
        learner, environment = build(2, 0)
        Simulation(learner, environment, 3 * _BLOCK).play_block()
        learner.timetable.next_refit = math.inf
        simulation = Simulation(learner.to(device), environment.to(device), _BLOCK)
        for _ in range(5):
            before_the_last()
            simulation.play_block()
        return torch.cat([simulation.tally.reward.unsqueeze(1), learner.prices], 1)

    expected = played(torch.device("cpu"), lambda: None)
    with stand_in() as gpu, warnings.catch_warnings(action="error", category=CaptureWarning):
        try:
            found = played(gpu.device, gpu.kernels.clear).cpu()
        except (CaptureWarning, RuntimeError, TypeError) as error:
            raise AssertionError(f"it says that it is capturable, but {error}") from error
    _require(gpu.kernels.total() < _BLOCK, "it is never replayed: keep whatever changes in tensors of fixed shape")
    _require(
        torch.allclose(found, expected, rtol=1e-3), "it decides differently when replayed: keep its state in buffers"
    )


def _require(holds: bool | Tensor, promise: str) -> None:
    if not holds:
        raise AssertionError(promise)


def check_environment(environment: Environment) -> None:
    """Raise `AssertionError` naming the first promise that the environment's first rounds break.

    - Contexts, outcomes and the optimum are finite and have their shapes.
    - Consumption lies between 0 and the problem's `max_consumption`.
    - What a run meets does not depend on the runs beside it, or on how rounds are cut into blocks.
    """
    batch, alone = deepcopy(environment).start(runs=3), deepcopy(environment).start(runs=1, first_run=2)
    rounds = min(environment.problem.horizon, 40)
    whole = _sample(batch, 0, rounds)
    if not torch.allclose(whole[2:], _sample(alone, 0, rounds)):
        raise AssertionError("a run differs alone and in a batch: draw from self.stream")
    if not torch.allclose(whole[:, rounds // 2 :], _sample(batch, rounds // 2, rounds - rounds // 2)):
        raise AssertionError("a round differs with the block that it is in: draw with start=round")
    if any(part.shape != (3,) or not part.isfinite().all() for part in batch.optimum()):
        raise AssertionError("the optimum and its error must be finite, with shape [runs]")


def _sample(environment: Environment, round: int, rounds: int) -> Tensor:
    """The contexts and outcomes of playing the arms in turn, [runs, rounds, features + outputs + 1]."""
    problem, runs = environment.problem, environment.stream.runs
    arms = (torch.arange(round, round + rounds) % problem.arms).expand(runs, -1)
    try:
        contexts, _ = inputs.contexts(problem, runs, arms.device, *environment.contexts(round, rounds), check=True)
        played = of_arms(contexts, arms)
        outcomes, expected = environment.outcomes(round, arms, played)
        inputs.outcomes(problem.outputs, arms, outcomes[..., 0], outcomes[..., 1:], check=True)
    except ValueError as error:
        raise AssertionError(str(error)) from error
    if (outcomes[..., 1:] > problem.max_consumption[arms].to(outcomes.dtype)).any():
        raise AssertionError("a play uses more than max_consumption, so the budget could be overspent")
    if expected.shape != arms.shape:
        raise AssertionError(f"the expected reward must be [runs, rounds], got {list(expected.shape)}")
    return torch.cat([played, outcomes, expected.unsqueeze(-1)], -1)
