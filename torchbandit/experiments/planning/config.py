"""What an experiment's config may say."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.devices import named_device, usable_device
from torchbandit.errors import InputError
from torchbandit.experiments.planning import notation, specs
from torchbandit.io import migrations
from torchbandit.io.storage import FilePath

FORMAT_VERSION = migrations.newest("config")


@dataclass
class Config:
    """The top-level keys and their defaults. docs/experiments.md explains each."""

    environment: Any = None
    runs: int = 16
    seed: int = 0
    learners: dict[str, Any] = field(default_factory=dict)
    ablate: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    log_points: int = 100
    device: str = "cpu"
    devices: int = 1
    wave: int | None = None
    checkpoint_seconds: float = 60.0
    search_path: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.environment is None:
            raise InputError("the config needs an environment, such as `environment: base`")
        for name, limit in (("runs", limits.RUNS), ("log_points", limits.LOG_POINTS), ("devices", limits.DEVICES)):
            setattr(self, name, checks.whole(name, getattr(self, name), limit=limit))
        self.seed = checks.whole("seed", self.seed, 0, math.inf)
        self.wave = None if self.wave is None else checks.whole("wave", self.wave)
        self.checkpoint_seconds = checks.number("checkpoint_seconds", self.checkpoint_seconds)
        self.device = str(self.device)
        # Several processes may be forks, and none could use a GPU that this one had started.
        if (usable_device if self.devices == 1 else named_device)(self.device).type == "meta":
            raise InputError("device 'meta' holds no numbers, so it cannot run an experiment")
        self.grid = _alternatives(self.grid, "grid")
        self.ablate = {
            name: _alternatives(swaps, f"ablate.{name}") for name, swaps in _mapping(self.ablate, "ablate").items()
        }
        self.learners = _mapping(self.learners, "learners")
        if not self.learners or "default" in self.ablate:
            self.learners.setdefault("default", {})
        if not all(name.strip() for name in self.learners):
            raise InputError("learners has a blank name")
        specs.refuse_unknown("learners, for ablate,", self.ablate, [*self.learners, "environment"])
        if both := [key for key in self.swaps(None) if key in self.grid]:
            raise InputError(f"{both[0]} is under both ablate and grid; keep one of them")

    def swaps(self, learner: str | None) -> dict[str, list[Any]]:
        """What `ablate` tries in a learner, or with None in the environment, by its whole dotted key."""
        if learner is None and "environment" in self.learners:  # a learner of that name keeps its ablations
            return {}
        prefix = "environment" if learner is None else f"learners.{learner}"
        return {f"{prefix}.{key}": values for key, values in self.ablate.get(learner or "environment", {}).items()}


def load(source: FilePath | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """A config from a YAML file or a mapping, with `overrides` set at their dotted keys."""
    if isinstance(source, str | os.PathLike):
        home, tree = Path(source).absolute().parent, _mapping(notation.read(Path(source)), str(source))
    else:
        home, tree = Path.cwd(), _mapping(notation.as_tree(source, "the config"), "the config")
    for key, value in notation.as_tree(overrides or {}, "the overrides").items():
        tree = specs.assign(tree, key, value)

    tree.pop("resolved", None)  # a saved config's record of what ran
    version = tree.pop("version", FORMAT_VERSION)
    tree = migrations.upgrade("config", tree, version)
    specs.refuse_unknown("the config", tree, [each.name for each in fields(Config)])

    listed = tree.get("search_path") or []
    folders = [home / str(folder) for folder in (listed if isinstance(listed, list) else [listed])]
    tree["search_path"] = list(dict.fromkeys(folder.resolve() for folder in (*folders, home, Path.cwd())))
    return Config(**tree)


def _mapping(value: Any, where: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{where} must be a mapping, with lines like `name: value`, got {value!r:.80}")
    return specs.expand(value, where)


def _alternatives(value: Any, where: str) -> dict[str, list[Any]]:
    """Dotted keys and the values that each takes. Nesting is another way to write the dots."""
    flat: dict[str, list[Any]] = {}
    for key, values in _mapping(value, where).items():
        if isinstance(values, Mapping):
            found = {f"{key}.{inner}": items for inner, items in _alternatives(values, f"{where}.{key}").items()}
        elif isinstance(values, list | tuple | range) and values:
            limits.check(f"{where}.{key}", "values", len(values), limits.EXPERIMENT_CELLS)
            found = {key: list(values)}
        else:
            raise InputError(f"{where}.{key} must be a list of one or more values, got {values!r:.80}")
        if repeated := flat.keys() & found.keys():
            raise InputError(f"{where} repeats the key {repeated.pop()!r}")
        flat |= found
    return flat
