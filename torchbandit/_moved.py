"""Import paths of earlier releases. Each still imports, and finds its names where they live now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "torchbandit."


def _gathered(old: str, new: str, modules: str) -> dict[str, list[str]]:
    return {old + name: [new + name] for name in modules.split()}


# An old module, and the modules that now hold its names.
MOVED = {
    **_gathered("", "core.", "checks inputs ledger opening posterior stateful"),
    **_gathered("", "numerics.", "chunks hierarchy linalg scales stream"),
    **_gathered("hierarchy.", "numerics.hierarchy.", "gaussian model moves sample units variances"),
    **_gathered("live.", "offline.", "clusters regression"),
    **_gathered("experiments.", "experiments.planning.", "calls cells config notation specs"),
    **_gathered("experiments.", "experiments.execution.", "metrics player processes record runner shard stopping"),
    **_gathered("experiments.", "experiments.output.", "comparison folder loggers progress tables"),
    "chooser": ["choosers"],
    "data.limits": ["limits"],
    "part": ["core.part", "state.recipes"],
    "statistics": ["core.statistics", "memories"],
    "storage": ["state.storage"],
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = (import_module(_PACKAGE + home) for home in MOVED[self.__name__.removeprefix(_PACKAGE)])
        if name == "__all__":
            return [name for home in homes for name in vars(home) if not name.startswith("_")]
        if not name.startswith("__"):
            for home in homes:
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith(_PACKAGE) or (old := fullname.removeprefix(_PACKAGE)) not in MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=any(other.startswith(f"{old}.") for other in MOVED))

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Forwarder(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is nothing to run."""


# First, or the `__pycache__` that an upgrade leaves in an old folder would be taken for the package.
sys.meta_path.insert(0, _Finder())
