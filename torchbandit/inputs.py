"""The checks at a learner's boundary. They run before any state changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.decision import of_arms
from torchbandit.core.feedback import Plays
from torchbandit.core.problem import Problem
from torchbandit.core.pseudo_plays import pseudo_plays
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.feature_maps import FeatureMap
from torchbandit.kernels.plays import joined_loop

_LARGEST_FOR_FLOAT32 = 1e15


class Report(NamedTuple):
    """One call's feedback on a decision. Outcome 0 is the reward, and outcome 1 + i is the use of resource i."""

    outcomes: Tensor  # float64 [runs, rounds, 1 + resources]; 0 where it says nothing
    rewards: Tensor  # with `costs`, its parts
    costs: Tensor
    given: tuple[int, ...]  # the outcomes to learn from
    final: bool = False  # whether it ends the decision, whatever is still unknown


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
    if check and not checks.is_tame(report.outcomes):
        checks.magnitude("rewards", report.rewards)
        checks.magnitude("consumption", report.costs, signed=False)
    return report


def every_outcome(outputs: int, arms: Tensor, pair: Any) -> Tensor:
    """A pair of rewards and consumption that leaves nothing out, as [runs, rounds, outputs]."""
    report = outcomes(outputs, arms, pair[0], pair[1], True) if isinstance(pair, tuple) and len(pair) == 2 else None
    if report is None or len(report.given) < outputs:
        raise InputError("before and after must each be a tuple of the rewards and all of the consumption")
    return report.outcomes


@joined_loop
def _joined(arms: Tensor, rewards: Tensor, consumption: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The outcomes in float64 with zeros for a no-op: all together, the rewards, and the costs."""
    joined = torch.cat([rewards.double().unsqueeze(-1), consumption.double()], -1)
    return joined.masked_fill_(arms.signbit().unsqueeze(-1), 0), joined[..., 0], joined[..., 1:]


def log(
    problem: Problem, feature_map: FeatureMap, estimator: Estimator, statistics: Statistics
) -> tuple[Statistics, Plays]:
    """A warm start after the feature map: its sums, and its plays. Bare sums are given plays that have those sums."""
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be a torchbandit.Statistics, got a {type(statistics).__name__}")
    runs, device = estimator.stream.runs, estimator.stream.device
    checks.shape(
        "statistics", statistics.cross[:, 0], runs=(runs, 1), features=problem.features, outputs=problem.outputs
    )
    if statistics.arms > problem.arms:
        raise InputError(f"statistics has {statistics.arms} arms, and the problem only {problem.arms}")
    are_bare, samples = statistics.samples is None, statistics.samples or pseudo_plays(statistics)
    arms, contexts, outcomes = (each.to(device).expand(runs, *each.shape[1:]) for each in samples)
    is_mapped = (features := feature_map(shared := contexts.unsqueeze(2))) is not shared
    if are_bare and (estimator.needs_samples or is_mapped):
        needy = estimator if estimator.needs_samples else feature_map
        raise InputError(f"{type(needy).__name__} needs the plays themselves: use Statistics.from_samples")
    if not are_bare:
        estimator.check_rewards(outcomes[..., 0])
    if is_mapped:
        contexts = of_arms(features, arms)
        statistics = Statistics.from_samples(arms, contexts, outcomes, arm_count=statistics.arms)
    return statistics, Plays(arms, contexts, outcomes)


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
