"""A learner's parts and books, put together."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.choosers import Chooser
from torchbandit.clusterers import Clusterer
from torchbandit.core import diagnosis, roles
from torchbandit.core.belief import Belief
from torchbandit.core.devices import usable_device
from torchbandit.core.ledger import Ledger
from torchbandit.core.luck import Luck
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part
from torchbandit.core.pending import Pending
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.core.timetable import Timetable
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.explorers import Explorer
from torchbandit.feature_maps import FeatureMap
from torchbandit.memories import Memory
from torchbandit.numerics.stream import Stream
from torchbandit.oracles import Oracle, Scorer
from torchbandit.pricers import Pricer
from torchbandit.problem import Problem
from torchbandit.schedules import Schedule, block_size


class Policy(NamedTuple):
    """How arms are scored until the learner next learns something."""

    belief: Belief
    score: Scorer
    prices: Tensor
    drawn: bool  # whether making it took random numbers


class Assembly(Stateful):
    """Binds the parts to a problem, keeps them in step when it changes, and shows their state.

    Attributes:
        problem: as last revised.
        labels: each arm's cluster as of the last refit, [runs, arms]; -1 is unassigned.
    """

    feature_map: FeatureMap
    estimator: Estimator
    oracle: Oracle
    explorer: Explorer
    chooser: Chooser
    memory: Memory
    clusterer: Clusterer
    pricer: Pricer
    schedule: Schedule
    labels: Tensor
    _policy: Policy | None

    def __init__(
        self, problem: Problem, stream: Stream, parts: Mapping[str, Part | None], device: str | torch.device
    ) -> None:
        super().__init__()
        self.problem = self._first_problem = problem
        self.runs, self._left_out = stream.runs, {role for role, part in parts.items() if part is None}
        parts = roles.paired(parts)
        self.add_module("feature_map", roles.bind("feature_map", parts["feature_map"], problem, stream))
        mapped = self._mapped(problem)
        for role in roles.ROLES:
            if role != "feature_map":
                self.add_module(role, roles.bind(role, parts[role], mapped, stream))

        self.ledger, self.pending = Ledger(problem, self.runs), Pending()
        self.opening = Opening(self.explorer.candidates(), self.explorer.forced_rounds, mapped.features)
        self.timetable = Timetable(problem.outputs, self.explorer.forced_rounds)
        self.luck = Luck(stream, self._parts().values())
        self.register_buffer("labels", torch.full((self.runs, problem.arms), -1))
        self._call: Callable[..., Tensor] = _call
        vars(self).update(self._modules)  # `nn.Module`'s own lookup is slow. Setting a part anew drops its entry.
        self.to(usable_device(device))
        diagnosis.check_pair(self.oracle, self.estimator)

    @property
    def round(self) -> int:
        """How many rounds have been decided."""
        return self.ledger.round

    @property
    def prices(self) -> Tensor:
        """The reward that a unit of each resource is worth now, [runs, resources]."""
        return self.pricer().clone()

    @property
    def spent(self) -> Tensor:
        """How much of each resource has been charged in this period, [runs, resources]."""
        return self.ledger.spent.clone()

    @property
    def statistics(self) -> Statistics:
        """A view of all the feedback that has been learned from."""
        statistics = self.memory()
        statistics.rounds = self.timetable.observed
        return statistics

    @property
    def device(self) -> torch.device:
        """Where its state is kept. `to(device)` moves it."""
        return self.labels.device

    def next_block(self) -> int:
        """How many rounds to give the next `act` for speed at little loss.

        It is about 3% of the rounds so far, at most 256, and short again near the horizon.
        """
        forced = self.explorer.forced_rounds - self.round
        size = block_size(self.estimator.problem, self.round)
        return min(size, forced) if forced > 0 else size

    def compile(self, **options: Any) -> None:
        """Score through `torch.compile`, which needs a C++ compiler. On a CPU the library's own kernels are faster.

        CUDA graphs are left out, with a warning: a scorer keeps tensors between calls, which a graph would overwrite.
        """
        options = {"dynamic": True} | _without_cuda_graphs(options)  # blocks differ in length
        compiled = torch.compile(_call, **options)
        self._call = lambda score, contexts, round: compiled(score, contexts.contiguous(), round)  # or it compiles anew

    def _make_policy(self) -> Policy:
        prices, rounds_left = self.pricer.prices_for_oracle().clone(), self.ledger.rounds_after(self.timetable.settled)
        weights = torch.nn.functional.pad(-prices, (1, 0), value=1.0)
        belief = self._belief()
        self._policy = Policy(belief, self.oracle(belief, weights, rounds_left), prices, self.luck.was_used())
        return self._policy

    def _belief(self) -> Belief:
        return self.estimator()

    def _parts(self) -> dict[str, Part]:
        return {role: getattr(self, role) for role in roles.ROLES}

    def _replace_part(self, role: str, part: Part) -> None:
        old = getattr(self, role)
        setattr(self, role, part.bind(old.problem, old.stream.cpu()).to(self.device))

    def _mapped(self, problem: Problem) -> Problem:
        """The problem as the parts after the feature map see it."""
        width = self.feature_map.width
        limits.check_models("the learner", problem.arms, width, problem.outputs, self.runs)
        return problem if width == problem.features else replace(problem, features=width, blocks=())

    def _adopt(self, problem: Problem, new_period: bool = False) -> None:
        """Revise the ledger and every part but the memory. If a part refuses, all are put back."""
        mapped, revised = self._mapped(problem), []
        try:
            for role, part in self._parts().items():
                if role != "memory":
                    before = part, part.problem, deepcopy(part.state_dict())
                    part.revise(problem if role == "feature_map" else mapped)
                    revised.append(before)
            if problem.arms > self.problem.arms:
                diagnosis.check_grown(self.estimator)
        except InputError:
            for part, old, state in revised:
                part.revise(old)
                part.load_state_dict(state)
            raise
        self.problem, self._policy = problem, None
        self.ledger.revise(problem, new_period)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._policy = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_policy": None, "_call": _call}


def _call(score: Scorer, contexts: Tensor, round: int) -> Tensor:
    return score(contexts, round)


def _without_cuda_graphs(options: dict[str, Any]) -> dict[str, Any]:
    """The nearest arguments of `torch.compile` that record no graph."""
    modes = {"reduce-overhead": "default", "max-autotune": "max-autotune-no-cudagraphs"}
    nearest = dict(options)
    if options.get("mode") in modes:
        nearest["mode"] = modes[options["mode"]]
    if (options.get("options") or {}).get("triton.cudagraphs"):
        nearest["options"] = options["options"] | {"triton.cudagraphs": False}
    if options.get("backend") == "cudagraphs":
        nearest["backend"] = "eager"
    if nearest != options:
        warnings.warn(f"a learner cannot be recorded in CUDA graphs, so it is compiled with {nearest}", stacklevel=3)
    return nearest
