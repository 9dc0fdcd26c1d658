"""Specs: how a config writes an object, as `{class: path, argument: value, ...}` or its path alone."""

import copy
import inspect
import math
import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
from torch import Tensor, nn

import torchbandit
from torchbandit.core.part import Part
from torchbandit.errors import InputError
from torchbandit.experiments.planning.notation import Unsaved
from torchbandit.referee import is_agent

# Where a name that leaves out its module is looked for.
_HOMES = (
    *("baselines", "choosers", "clusterers", "environments", "estimators", "explorers"),
    *("feature_maps", "memories", "oracles", "pricers", "schedules"),
)


def expand(value: Any, where: str, path_key: str = "class") -> dict[str, Any]:
    """A new mapping for the spec at the dotted key `where`, however briefly it was written."""
    if value is None or isinstance(value, Mapping):
        return {str(key): item for key, item in (value or {}).items()}
    if isinstance(value, Part):
        settings = value._settings()
        if odd := [name for name in value._changed() if name not in settings]:
            raise InputError(
                f"{where}: `{odd[0]}` was set after this {type(value).__name__} was built. An experiment builds "
                "its parts anew, so give every setting to the constructor"
            )
        return {"class": type(value), **settings}
    if where == "environment" and isinstance(value, str) and value.islower() and "." not in value:
        return {"scenario": value}
    if path_key == "builder" and is_agent(value) and not isinstance(value, torchbandit.Learner):
        return {"builder": copy_of, "agent": value}
    if isinstance(value, str) or (callable(value) and not isinstance(value, nn.Module)):
        return {path_key: value}
    raise InputError(f"{where} must be a name or a mapping of settings, got {value!r:.80}")


def copy_of(problem: Any, agent: Any) -> Any:
    """The builder of an agent that is given as an object. Every batch of runs meets it as it was given."""
    return copy.deepcopy(agent)


def assign(tree: Any, key: str, value: Any, parents: tuple[str, ...] = ()) -> dict[str, Any]:
    """A copy of `tree` with `value` at the dotted `key`."""
    tree = expand(tree, ".".join(parents), "builder" if parents[:-1] == ("learners",) else "class")
    name = max((name for name in tree if f"{key}.".startswith(f"{name}.")), key=len, default=key.partition(".")[0])
    if name != key:
        value = assign(tree.get(name), key[len(name) + 1 :], value, (*parents, name))
    return tree | {name: value}


def refuse_unknown(where: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"{where} has no setting {name!r}; {advice(name, known)}")


def advice(name: str, known: list[str]) -> str:
    if close := get_close_matches(name, known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"there are: {', '.join(known)}" if known else "there are none"


def shipped() -> dict[str, str]:
    """The full path of each name that may leave out its module."""
    paths = {name: f"torchbandit.{home}.{name}" for home in _HOMES for name in getattr(torchbandit, home).__all__}
    return paths | {name: f"torchbandit.{name}" for name in ("Learner", "paper_learner", *_HOMES)}


def path_of(target: Any) -> str:
    """The public dotted path of a class or function."""
    first, dot, rest = target.__qualname__.partition(".")
    if str(target.__module__).startswith("torchbandit.") and (path := shipped().get(first)):
        return path + dot + rest
    return f"{target.__module__}.{target.__qualname__}"


def plain(value: Any) -> Any:
    """`value` as data that YAML holds. Parts become specs."""
    if isinstance(value, Part):
        return plain(expand(value, "part"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if inspect.isclass(value) or inspect.isroutine(value):
        return path_of(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, int | float | str) else Unsaved(type(value).__name__)


def label(value: Any) -> str:
    """A short name for a value, such as `Thompson(scale=0.5)`."""
    if isinstance(value, Part):
        parameters = inspect.signature(type(value).__init__).parameters
        settings = plain(value).items()
        value = {key: item for key, item in settings if key not in parameters or item != plain(parameters[key].default)}
    value = plain(value)
    if isinstance(value, dict):
        name = value.pop("class", None) or value.pop("builder", None) or value.pop("scenario", "")
        settings_text = ", ".join(f"{key}={label(item)}" for key, item in value.items())
        return name.rpartition(".")[2] + (f"({settings_text})" if settings_text else "")
    if isinstance(value, list):
        return f"[{', '.join(map(label, value[:8]))}{', ...' * (len(value) > 8)}]"
    return value.rpartition(".")[2] if isinstance(value, str) and value.startswith("torchbandit.") else str(value)


def first_change(before: Any, now: Any, key: str = "", *, additions: bool = True) -> str | None:
    """The first difference between two plain values, in words. Without `additions`, a new key is none."""
    if not isinstance(before, dict) or not isinstance(now, dict):
        return None if before == now else f"{key} was {before!r:.70} and is now {now!r:.70}"
    for name in before | now if additions else before:
        inner = f"{key}.{name}".lstrip(".")
        if name not in before or name not in now:
            return f"{inner} is {'new' if name in now else 'gone'}"
        if change := first_change(before[name], now[name], inner, additions=additions):
            return change
    return None
