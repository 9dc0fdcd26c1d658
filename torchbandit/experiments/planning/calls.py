"""Specs with their code found and their arguments checked, ready to be called."""

import copy
import hashlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from torchbandit.core.part import Part
from torchbandit.errors import InputError
from torchbandit.experiments.planning import specs
from torchbandit.experiments.planning.arguments import fitted


@dataclass(frozen=True)
class Call:
    """A class or function, and the arguments that the config gave it. `where` is its dotted key."""

    target: Callable[..., Any]
    arguments: dict[str, Any]
    where: str

    def __call__(self, *args: Any, environment: Any = None, **kwargs: Any) -> Any:
        """Build the arguments, afresh each time, and call. `environment` serves `from_environment`."""
        arguments = {name: build(value, environment) for name, value in self.arguments.items()}
        with blaming(self.where):
            return self.target(*args, **(arguments | kwargs))

    def settings(self) -> dict[str, Any]:
        """Every argument as plain data, defaults included."""
        parameters = inspect.signature(self.target).parameters.values()
        defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
        return specs.plain(_describe(defaults | self.arguments))


@dataclass(frozen=True)
class FromEnvironment:
    """An attribute of the started environment, for a baseline that is told the truth."""

    name: str
    where: str


def prepare(
    target: Any, given: Mapping[str, Any], where: str, folders: Sequence[Path], supplied: Sequence[str] = ()
) -> Call:
    """Check `given` against the signature of `target`. The caller passes the arguments named in `supplied`."""
    target = locate(target, where)
    with blaming(where):
        parameters = inspect.signature(target).parameters
    named = [each.name for each in parameters.values() if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    known = [name for name in (*named, *(given if takes_any else ())) if name not in supplied]
    specs.refuse_unknown(f"{where} ({getattr(target, '__qualname__', target)})", given, known)
    arguments = {}
    for name, value in given.items():
        key = f"{where}.{name}"
        arguments[name] = resolve(fitted(target, name, value, key, folders), key, folders)
    return Call(target, arguments, where)


def resolve(value: Any, where: str, folders: Sequence[Path]) -> Any:
    """`value`, with each spec inside it turned into a `Call`."""
    if isinstance(value, Part):  # a new one is built for every batch, and the user's stays untouched
        settings = specs.expand(value, where)
        return Call(settings.pop("class"), resolve(settings, where, folders), where)
    if isinstance(value, list):
        return [resolve(item, where, folders) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "from_environment" in value:
        specs.refuse_unknown(where, value, ["from_environment"])
        return FromEnvironment(str(value["from_environment"]), where)
    if "class" in value:
        return prepare(value["class"], {key: item for key, item in value.items() if key != "class"}, where, folders)
    return {key: resolve(item, f"{where}.{key}", folders) for key, item in value.items()}


def build(value: Any, environment: Any) -> Any:
    """The objects that a resolved value stands for."""
    if isinstance(value, Call):
        return value(environment=environment)
    if isinstance(value, FromEnvironment):
        if (found := getattr(environment, value.name, None)) is None:
            raise InputError(f"{value.where}: the environment has no {value.name!r}")
        return found
    if isinstance(value, list):
        return [build(item, environment) for item in value]
    if isinstance(value, dict):
        return {key: build(item, environment) for key, item in value.items()}
    return copy.deepcopy(value) if isinstance(value, nn.Module) else value  # or a network would come ready trained


def locate(name: Any, where: str) -> Callable[..., Any]:
    """The class or function at a dotted path. One that ships with the library may leave out its module."""
    found = name
    if isinstance(name, str):
        shipped = specs.shipped()
        first, dot, rest = name.partition(".")
        if first not in shipped and not dot:
            raise InputError(f"{where}: nothing is called {name!r}; {specs.advice(name, sorted(shipped))}")
        try:
            found = pkgutil.resolve_name(shipped[first] + dot + rest)
        except (KeyError, AttributeError, ValueError):  # the user's own module may well be called `baselines`
            with blaming(f"{where}: cannot import {name}"):
                found = pkgutil.resolve_name(name)
    if not callable(found):
        raise InputError(f"{where} must name a class or function, got {name!r:.80}")
    return found


@contextmanager
def importing_from(folders: Sequence[Path]) -> Iterator[None]:
    """Let the user's modules be found. They come last, so that a stray `random.py` hides no library."""
    added = [str(folder) for folder in folders if str(folder) not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in added]


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Turn whatever the user's settings or code raise into one message that says where."""
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error


def _describe(value: Any) -> Any:
    if isinstance(value, Call):
        return {"class": value.target, **value.settings()}
    if isinstance(value, FromEnvironment):
        return {"from_environment": value.name}
    if isinstance(value, Path) and value.is_file():  # a run resumes on the same data only
        with value.open("rb") as file:
            return {"path": value, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    if isinstance(value, list):
        return [_describe(item) for item in value]
    return {key: _describe(item) for key, item in value.items()} if isinstance(value, dict) else value
