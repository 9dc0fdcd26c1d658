"""The checks at a learner's boundary. They run before any state changes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.pending import Report, Ticket
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.kernels import Array, kernel
from torchbandit.problem import Problem

_LARGEST_FOR_FLOAT32 = 1e15


def contexts(
    problem: Problem, runs: int, device: torch.device, contexts: Any, available: Any, check: bool
) -> tuple[Tensor, Tensor | None]:
    """The first two arguments of `Learner.act`, on `device`."""
    contexts = checks.tensor("contexts", contexts, device)
    if contexts.shape != (runs, 1, problem.arms, problem.features):  # for one decision, the full check is slow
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


def bounds(problem: Problem, contexts: Tensor, max_consumption: Any, check: bool) -> Tensor | None:
    """The `max_consumption` of `Learner.act`, as float64 [runs, rounds, arms, resources]."""
    if max_consumption is None:
        return None
    if not problem.resources:
        raise InputError("max_consumption was given, but the problem has no budget")
    given = checks.tensor("max_consumption", max_consumption, contexts.device).to(torch.float64, copy=True)
    if check:
        checks.magnitude("max_consumption", given, signed=False)
    sizes = (*contexts.shape[:2], problem.arms, problem.resources)
    return checks.broadcast("max_consumption", given, sizes, "runs, rounds, arms, resources")


def report(ticket: Ticket, rewards: Any, consumption: Any, check: bool) -> Report:
    """The arguments of `Learner.observe`. An outcome is taken once."""
    found = outcomes(ticket.outputs, ticket.decision.arms, rewards, consumption, check)
    for outcome in ticket.known:
        if outcome in found.given:
            what = f"consumption of resource {outcome - 1}" if outcome else "reward"
            raise InputError(f"the {what} for the decision of round {ticket.decision.round} was given already")
    return found


def outcomes(outputs: int, arms: Tensor, rewards: Any, consumption: Any, check: bool) -> Report:
    """Some or all of the outcomes of playing `arms` [runs, rounds], with zeros for a no-op."""
    (runs, rounds), device, given = arms.shape, arms.device, list[int]()
    if rewards is not None:
        rewards = checks.tensor("rewards", rewards, device)
        checks.shape("rewards", rewards, runs=runs, rounds=rounds)
        given.append(0)
    if not isinstance(consumption, Tensor) and isinstance(consumption, Mapping):  # the first test is far quicker
        named, consumption = consumption, arms.new_zeros(runs, rounds, outputs - 1, dtype=torch.float64)
        for resource, used in named.items():
            if isinstance(resource, bool) or resource not in range(outputs - 1):
                raise InputError(f"consumption names {resource!r}, and the resources are {list(range(outputs - 1))}")
            used = checks.tensor(f"consumption[{resource}]", used, device)
            checks.shape(f"consumption[{resource}]", used, runs=runs, rounds=rounds)
            consumption.select(2, int(resource)).copy_(used)
            given.append(1 + int(resource))
    elif consumption is not None:
        consumption = checks.tensor("consumption", consumption, device)
        checks.shape("consumption", consumption, runs=runs, rounds=rounds, resources=outputs - 1)
        given += range(1, outputs)

    if rewards is None:
        rewards = arms.new_zeros(runs, rounds, dtype=torch.float64)
    if consumption is None:
        consumption = rewards.new_zeros(runs, rounds, outputs - 1)
    report = Report(*_joined(arms, rewards, consumption), tuple(given))
    if check:
        checks.magnitude("rewards", report.rewards)
        checks.magnitude("consumption", report.costs, signed=False)
    return report


@kernel(
    arms="int64[runs, rounds]",
    rewards="strided real[runs, rounds]",
    consumption="strided real[runs, rounds, resources]",
    joined="new float64[runs, rounds, resources+1]",
    earned="new float64[runs, rounds]",
    costs="new float64[runs, rounds, resources]",
)
def _joined_loop(
    first: int, last: int, arms: Array, rewards: Array, consumption: Array, joined: Array, earned: Array, costs: Array
) -> None:
    for run in range(first, last):
        for round in range(arms.shape[1]):
            played = arms[run, round] >= 0
            joined[run, round, 0] = earned[run, round] = rewards[run, round] if played else 0
            for i in range(costs.shape[2]):
                joined[run, round, 1 + i] = costs[run, round, i] = consumption[run, round, i] if played else 0


@_joined_loop
def _joined(arms: Tensor, rewards: Tensor, consumption: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The outcomes in float64 with zeros for a no-op: all together, the rewards, and the costs."""
    joined = torch.cat([rewards.double().unsqueeze(-1), consumption.double()], -1)
    return joined.masked_fill_(arms.signbit().unsqueeze(-1), 0), joined[..., 0], joined[..., 1:]


def statistics(problem: Problem, runs: int, statistics: Statistics) -> None:
    """Refuse a warm start that does not fit the problem."""
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be a torchbandit.Statistics, got a {type(statistics).__name__}")
    sizes = {"features": problem.features, "outputs": problem.outputs}
    checks.shape("statistics", statistics.cross[:, 0], runs=(runs, 1), **sizes)
    if statistics.arms > problem.arms:
        raise InputError(f"statistics has {statistics.arms} arms, and the problem only {problem.arms}")


def problem(problem: Problem, runs: int, old: Problem | None = None) -> None:
    """Refuse what is no problem or is far too large, and a revision of `old` that would void its models."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a torchbandit.Problem, got {problem!r}")
    # No feature map leaves less than one feature, and the learner checks again once it knows how many.
    limits.check_models("the learner", problem.arms, 1, problem.outputs, checks.whole("runs", runs))
    if old and (problem.arms < old.arms or (problem.features, problem.resources) != (old.features, old.resources)):
        raise InputError(
            f"a revised problem needs features={old.features}, resources={old.resources} and at least {old.arms} arms, "
            f"got features={problem.features}, resources={problem.resources} and arms={problem.arms}"
        )
