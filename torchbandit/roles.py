"""The kinds of part that a learner is made of."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

from torchbandit import choosers, clusterers, estimators, explorers, feature_maps, memories, oracles, pricers, schedules
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.core.stream import Stream
from torchbandit.errors import InputError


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
DECIDING = ("feature_map", "estimator", "oracle", "pricer", "explorer", "chooser")
UPDATING = ("memory", "estimator", "pricer")

# Defaults of earlier releases, by their stored names. A state that was saved with one brings it back.
FORMER: dict[str, type[Part]] = {"estimator": estimators.ShrunkToCluster, "pricer": pricers.Paced}


def bind(role: str, part: Part | None, problem: Problem, stream: Stream) -> Part:
    """`part`, or the role's default, set up with its own child of the learner's `stream`."""
    base, default, purpose = ROLES[role]
    if part is not None and not isinstance(part, base):
        raise InputError(f"{role} must be an instance of a subclass of {base.__name__}, got {part!r}")
    own = stream.child(purpose)
    own.reads = copy(own.reads)  # a clusterer that draws in its thread says nothing of the other parts
    return (default(problem) if part is None else part).bind(problem, own)
