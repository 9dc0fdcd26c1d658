"""A config spelled out into cells: one learner in one environment each. All are checked before any is played."""

import hashlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchbandit import limits
from torchbandit.core.draws import all_seeded
from torchbandit.environments import Environment
from torchbandit.errors import InputError
from torchbandit.experiments.planning import builders, calls, settings, specs
from torchbandit.experiments.planning.config import Config
from torchbandit.experiments.planning.footprint import Footprint
from torchbandit.learner import Learner
from torchbandit.referee import Referee
from torchbandit.roles import ROLES


@dataclass(eq=False)
class Cell:
    """One learner in one environment.

    Attributes:
        learner: its name.
        setting: names the environment's point of the grid; empty if there is only one.
        grid: the values that the keys of the grid, and of the environment's ablations, take here.
        block: the rounds decided at once, if the learner is not to choose.
        maker: the call that made the environment, unless the config holds the object itself.
        resolved: the environment's and the learner's settings as plain data, with every default.
        parts: a short name for each of the learner's parts.
        ablation_of: the learner that this one differs from by one swap of `ablate`, if it does.
        refusal: why the learner will not play here, if it will not.
        footprint: what a run takes of memory.
    """

    learner: str
    setting: str
    grid: dict[str, Any]
    environment: Environment
    builder: calls.Call
    block: int | None
    maker: calls.Call | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    ablation_of: str = ""
    refusal: str = ""
    footprint: Footprint = field(init=False, repr=False)

    @property
    def name(self) -> str:
        return f"{self.setting}: {self.learner}" if self.setting else self.learner

    @property
    def resources(self) -> list[str]:
        return _names(self.environment, "resource_names", self.environment.problem.resources)

    @property
    def arms(self) -> list[str]:
        return _names(self.environment, "arm_names", self.environment.problem.arms)

    def start(self, runs: range, seed: int, device: torch.device) -> Learner | Referee:
        """Draw the instances of `runs`, and give a new learner for them."""
        batch: dict[str, Any] = {"runs": len(runs), "seed": seed, "first_run": runs.start}
        with all_seeded(seed, runs.start):
            with calls.blaming("environment"):
                self.environment.start(**batch)
            learner = builders.build(self.builder, self.environment, batch | {"device": device})
        self.environment.to(device)
        return learner

    def go_back_to(self, first: dict[str, Any], config: Config, remade: dict[str, Environment]) -> None:
        """Play with the settings that were `first` resolved, wherever a default has changed since.

        `remade` gathers the environments that had to be made again, by setting, for the other cells to share.
        """
        now = self.resolved
        with calls.blaming(f"cannot resume {self.name} with the settings that it began with"):
            maker = self.maker and _as_it_was(self.maker, first["environment"], now["environment"], config)
            builder = _as_it_was(self.builder, first["learner"], now["learner"], config)
            if maker and self.setting not in remade:
                with all_seeded(config.seed):
                    remade[self.setting] = maker()
            if maker or builder:
                self.environment = remade[self.setting] if maker else self.environment
                self.builder = builder or self.builder
                _try_out(self, first["environment"], config)


def plan(config: Config) -> list[Cell]:
    """The cells that will be played, in their order."""
    return [cell for cell in every_cell(config) if not cell.refusal]


def every_cell(config: Config) -> list[Cell]:
    """Those that their learner refuses are among them. A learner that refuses all of its cells is a mistake."""
    learners = config.learners | {"uniform": config.learners.get("uniform")}
    owners = {key: _owner(key, learners) for key in config.grid}
    grids = {owner: {key: config.grid[key] for key in owners if owners[key] == owner} for owner in (None, *learners)}
    only_one_is_ablated = sum(name in config.ablate for name in learners) == 1

    def count(owner: str | None) -> int:
        return (1 + sum(map(len, config.swaps(owner).values()))) * math.prod(map(len, grids[owner].values()))

    total = count(None) * sum(map(count, learners))
    limits.check("the config", "cells (settings x learners)", total, limits.EXPERIMENT_CELLS)

    cells, by_learner = [], defaultdict(list)
    for setting, base in itertools.product(settings.spelled_out(config, grids[None]), learners):
        prefix = f"learners.{base}"
        for point, swap in itertools.product(settings.points(grids[base]), settings.one_at_a_time(config.swaps(base))):
            unchanged, changes = settings.label(point, prefix), settings.label(point | swap, prefix)
            name = changes if swap and only_one_is_ablated else _variant(base, changes)
            spec = settings.assigned(settings.assigned({"learners": learners}, point), swap)["learners"][base]
            builder, block = builders.prepare(spec, base, config.search_path)
            cell = Cell(name, setting.name, setting.values | point, setting.environment, builder, block, setting.maker)
            cell.ablation_of = _variant(base, unchanged) if swap else ""
            try:
                _try_out(cell, setting.resolved, config)
            except InputError as error:
                if not isinstance(error, builders.Refusal):
                    raise _mistake(cell, error) from error.__cause__
                cell.refusal = str(error)
            cells.append(cell)
            by_learner[base].append(cell)

    for own in by_learner.values():
        if all(cell.refusal for cell in own):
            raise _mistake(own[0], own[0].refusal)
    if repeated := [name for name, count in Counter(cell.name for cell in cells).items() if count > 1]:
        raise InputError(f"the config gives {repeated[0]!r} twice")
    return cells


def _variant(learner: str, changes: str) -> str:
    return f"{learner} ({changes})" if changes else learner


def _mistake(cell: Cell, cause: object) -> InputError:
    return InputError(f"{cause} (with {cell.setting})" if cell.setting else str(cause))


def _owner(key: str, learners: Mapping[str, Any]) -> str | None:
    """The learner that a grid key varies, or None if it varies the environment."""
    if key.partition(".")[0] == "environment":
        return None
    if names := [name for name in learners if f"{key}.".startswith(f"learners.{name}.")]:
        return max(names, key=len)
    starts = ", ".join(["environment", *(f"learners.{name}" for name in learners)])
    raise InputError(f"a grid key must start with one of {starts}, got {key!r}")


def _as_it_was(call: calls.Call, then: dict[str, Any], now: dict[str, Any], config: Config) -> calls.Call | None:
    """`call` with the settings of `then` that have moved since, or None if none has."""
    moved = {key: value for key, value in then.items() if specs.first_change(value, now.get(key), additions=False)}
    if not moved:
        return None
    old = calls.prepare(call.target, moved, call.where, config.search_path)
    return replace(call, arguments=call.arguments | old.arguments)


def _try_out(cell: Cell, environment: Any, config: Config) -> None:
    """Build one run of the cell, so that a mistake shows now, and note what it is made of."""
    learner = cell.start(range(1), config.seed, torch.device("cpu"))
    call, roles = cell.builder, ROLES if isinstance(learner, Learner) else ()
    arguments = {name: value for name, value in call.settings().items() if name not in builders.SUPPLIED}
    # A part that the config spelled out is stated as written, since its arguments may differ from run to run.
    chosen = [role for role in roles if isinstance(call.arguments.get(role), dict | None)]
    parts = {role: specs.plain(getattr(learner, role)) for role in chosen}
    builder = {"builder": specs.plain(call.target), "block": cell.block}
    cell.resolved = _abridged({"environment": environment, "learner": builder | arguments | parts})
    cell.parts = {role: specs.label(getattr(learner, role))[:200] if roles else "" for role in ROLES}
    cell.footprint = Footprint.of(learner, cell.environment, cell.block)


def _abridged(value: Any) -> Any:
    """Plain data for the record: a long list by its digest, and an object that YAML cannot hold by its type's name."""
    if isinstance(value, dict):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, list) and len(text := repr(value)) > 1000:
        return {"length": len(value), "sha256": hashlib.sha256(text.encode()).hexdigest()}
    if isinstance(value, list):
        return [_abridged(item) for item in value]
    return str(value) if isinstance(value, str) else value


def _names(environment: Environment, attribute: str, count: int) -> list[str]:
    return [str(name) for name in getattr(environment, attribute, range(count))]
