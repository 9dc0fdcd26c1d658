"""The kinds of part that a learner is made of."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from torchbandit import choosers, clusterers, estimators, explorers, feature_maps, memories, oracles, pricers, schedules
from torchbandit.core.part import Part
from torchbandit.errors import InputError
from torchbandit.numerics.stream import Stream
from torchbandit.problem import Problem


class Role(NamedTuple):
    base: type[Part]
    default: Callable[[Problem], Part]
    purpose: str  # names its stream; another name would change every seeded result


ROLES = {
    "clusterer": Role(clusterers.Clusterer, lambda _: clusterers.GaussianMixture(), "clusterer"),
    "estimator": Role(estimators.Estimator, lambda _: estimators.Hierarchical(), "estimator"),
    "oracle": Role(oracles.Oracle, lambda _: oracles.CalibratedBound(), "oracle"),
    "pricer": Role(pricers.Pricer, lambda _: pricers.Solved(), "pricer"),
    "explorer": Role(explorers.Explorer, lambda problem: explorers.LightStart(no_op=problem.resources > 0), "explorer"),
    "schedule": Role(schedules.Schedule, lambda _: schedules.Geometric(), "schedule"),
    "chooser": Role(choosers.Chooser, lambda _: choosers.BestArm(), "ties"),
    "memory": Role(memories.Memory, lambda _: memories.Sums(), "memory"),
    "feature_map": Role(feature_maps.FeatureMap, lambda _: feature_maps.Identity(), "feature_map"),
}

# Defaults of earlier releases, by their stored names. A state that was saved with one brings it back.
FORMER: dict[str, type[Part]] = {"estimator": estimators.ShrunkToCluster, "pricer": pricers.Paced}


def paired(parts: Mapping[str, Part | None]) -> Mapping[str, Part | None]:
    """An oracle that does not say how it scores gets a plain linear posterior, and its scores are left alone."""
    oracle = parts["oracle"]
    if not isinstance(oracle, oracles.Oracle) or _charges_costs(oracle):
        return parts
    return {**parts, **{role: former() for role, former in FORMER.items() if parts[role] is None}}


def _charges_costs(oracle: oracles.Oracle) -> bool:
    """A class does not speak for a subclass that has a `forward` of its own."""
    speaker = next(each for each in (oracle, *type(oracle).__mro__) if {"charges_costs", "forward"} & set(vars(each)))
    return vars(speaker).get("charges_costs", False)


def bind(role: str, part: Part | None, problem: Problem, stream: Stream) -> Part:
    """`part`, or the role's default, set up with its own child of the learner's `stream`."""
    base, default, purpose = ROLES[role]
    if part is not None and not isinstance(part, base):
        raise InputError(f"{role} must be an instance of a subclass of {base.__name__}, got {part!r}")
    return (default(problem) if part is None else part).bind(problem, stream.child(purpose))
