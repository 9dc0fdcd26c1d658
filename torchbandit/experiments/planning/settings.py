"""A config's settings: the environments that its grid and its ablations ask for."""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchbandit.core import checks
from torchbandit.core.draws import all_seeded
from torchbandit.environments import SCENARIOS, Environment
from torchbandit.errors import InputError
from torchbandit.experiments.planning import calls, specs
from torchbandit.experiments.planning.config import Config
from torchbandit.experiments.planning.notation import Unsaved

Point = dict[str, Any]  # values by dotted key


class Setting(NamedTuple):
    """One environment.

    Attributes:
        name: empty if there is no other.
        values: what each key that varies between settings is here.
        maker: the call that made it, unless the config holds the object itself.
        resolved: its settings as plain data, with every default.
    """

    name: str
    values: Point
    environment: Environment
    maker: calls.Call | None
    resolved: Any


def spelled_out(config: Config, grid: Mapping[str, Sequence[Any]]) -> Iterator[Setting]:
    """Each point of the environment's `grid`, and then each swap that changes it."""
    swaps = config.swaps(None)
    for point in points(grid):
        unchanged = None
        for swap in one_at_a_time(swaps):
            spec = assigned(assigned({"environment": config.environment}, point), swap)["environment"]
            with all_seeded(config.seed):
                environment, maker, resolved = _made(spec, config)
            if not swap:
                unchanged = resolved
            elif resolved == unchanged and not isinstance(specs.plain(*swap.values()), Unsaved):
                continue  # but two objects, such as DataFrames, may differ where their records do not
            name = label(point | swap, "environment") or ("unchanged" if swaps else "")
            # With every key's value, one setting can lie on the axes of them all.
            stated = resolved | specs.expand(spec, "environment") if swaps else {}
            values = point | {key: _at(key, {"environment": stated}) for key in swaps} | swap
            yield Setting(name, values, environment, maker, resolved)


def points(grid: Mapping[str, Sequence[Any]]) -> list[Point]:
    """Every combination of the values."""
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def one_at_a_time(swaps: Mapping[str, Sequence[Any]]) -> list[Point]:
    """No change, and then each value alone."""
    return [{}, *({key: value} for key, values in swaps.items() for value in values)]


def assigned(tree: dict[str, Any], values: Point) -> dict[str, Any]:
    for key in sorted(values, key=len):  # a part is chosen before its settings
        tree = specs.assign(tree, key, values[key])
    return tree


def label(values: Point, prefix: str) -> str:
    """Such as `arms=5, horizon=100`, with `prefix` taken off the keys."""
    short = {key.removeprefix(prefix)[1:]: specs.label(value) for key, value in values.items()}
    return ", ".join(text if key in ("", "scenario") else f"{key}={text}" for key, text in short.items())


def _at(key: str, tree: Any) -> Any:
    for name in key.split("."):
        tree = tree.get(name) if isinstance(tree, Mapping) else None
    return tree


def _made(spec: Any, config: Config) -> tuple[Environment, calls.Call | None, Any]:
    if isinstance(spec, Environment):
        return copy.deepcopy(spec), None, specs.plain(spec)
    given = specs.expand(spec, "environment")
    if "scenario" in given:
        given = SCENARIOS[checks.choice("environment.scenario", given.pop("scenario"), *SCENARIOS)] | given
    call = calls.prepare(given.pop("class", "Synthetic"), given, "environment", config.search_path)
    environment = call()
    if not isinstance(environment, Environment) or not hasattr(environment, "problem"):
        raise InputError(f"environment must be an Environment that sets its `problem`, got {environment!r:.80}")
    return environment, call, {"class": specs.plain(call.target), **call.settings()}
