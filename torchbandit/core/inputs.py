"""The checks at a learner's boundary. They run before any state changes."""

from typing import Any

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.problem import Problem

MOST_MODEL_CELLS = 150_000_000  # runs x arms x outputs x features^2; a refit takes about 100 bytes for each
_LARGEST_FOR_FLOAT32 = 1e15


def problem(problem: Problem, runs: int) -> None:
    """Refuse a problem whose models would not fit in memory."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a torchbandit.Problem, got {problem!r}")
    cells = checks.whole("runs", runs) * problem.arms * problem.outputs * problem.features**2
    if cells > MOST_MODEL_CELLS:
        raise InputError(
            f"runs={runs} x arms={problem.arms} x outputs={problem.outputs} x (features={problem.features})^2 is "
            f"{cells:,} model cells, above the limit of {MOST_MODEL_CELLS:,}; use fewer runs at once or fewer features"
        )


def contexts(
    problem: Problem, runs: int, device: torch.device, contexts: Any, available: Any, check: bool
) -> tuple[Tensor, Tensor | None]:
    """The arguments of `Learner.act`, on `device`."""
    contexts = checks.tensor("contexts", contexts, device)
    checks.shape("contexts", contexts, runs=runs, rounds=None, arms=(problem.arms, 1), features=problem.features)
    if contexts.dtype not in (torch.float32, torch.float64):
        contexts = contexts.float()
    if check and checks.magnitude("contexts", contexts) > _LARGEST_FOR_FLOAT32:
        contexts = contexts.double()
    if available is not None:
        available = checks.tensor("available", available, device)
        checks.shape("available", available, runs=runs, rounds=contexts.shape[1], arms=problem.arms)
        if available.dtype != torch.bool:
            raise InputError(f"available must be boolean, got {available.dtype}")
    return contexts, available


def outcomes(problem: Problem, arms: Tensor, rewards: Any, consumption: Any, check: bool) -> Tensor:
    """The arguments of `Learner.observe` as one float64 tensor [runs, rounds, outputs], zero for a no-op."""
    runs, rounds = arms.shape
    rewards = checks.tensor("rewards", rewards, arms.device)
    consumption = checks.tensor("consumption", consumption, arms.device)
    checks.shape("rewards", rewards, runs=runs, rounds=rounds)
    checks.shape("consumption", consumption, runs=runs, rounds=rounds, resources=problem.resources)
    joined = torch.cat([rewards.unsqueeze(-1), consumption.double()], -1).masked_fill_(arms.signbit().unsqueeze(-1), 0)
    if check:
        try:
            checks.magnitude("outcomes", joined, signed=False)
        except InputError:  # a negative reward is fine; anything else gets its argument's name
            checks.magnitude("rewards", joined[..., 0])
            checks.magnitude("consumption", joined[..., 1:], signed=False)
    return joined


def statistics(problem: Problem, runs: int, statistics: Statistics) -> None:
    """Refuse a warm start that does not fit the problem."""
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be a torchbandit.Statistics, got a {type(statistics).__name__}")
    sizes = {"features": problem.features, "outputs": problem.outputs}
    checks.shape("statistics", statistics.cross[:, 0], runs=(runs, 1), **sizes)
    if statistics.arms > problem.arms:
        raise InputError(f"statistics has {statistics.arms} arms, and the problem only {problem.arms}")


def revision(old: Problem, new: Problem, runs: int, spent: Tensor, reserved: Tensor) -> None:
    """Refuse a change of problem that would void the models or overdraw the budget."""
    problem(new, runs)
    if new.arms < old.arms or (new.features, new.resources) != (old.features, old.resources):
        raise InputError(
            f"a revised problem needs features={old.features}, resources={old.resources} and at least {old.arms} arms, "
            f"got features={new.features}, resources={new.resources} and arms={new.arms}"
        )
    committed = (spent + reserved).amax(0).cpu()
    # A play above its bound may have overdrawn the budget already; that blocks no other change.
    kept = (new.budget >= old.budget) & (spent.amax(0).cpu() > 0)
    if ((new.budget < committed) & ~kept).any():
        raise InputError(
            f"budget {new.budget.tolist()} is less than the {committed.tolist()} already spent or reserved"
        )
