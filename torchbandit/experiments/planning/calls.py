"""Specs with their code found and their arguments checked, ready to be called."""

import copy
import hashlib
import inspect
import os
import pkgutil
import sys
import typing
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, SimpleNamespace, UnionType
from typing import Any

import numpy as np
from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from torch import nn

from torchbandit.core import registry
from torchbandit.core.part import Part
from torchbandit.errors import InputError
from torchbandit.experiments.planning import specs

_WANTED = {float: "a finite number", int: "a whole number", bool: "one of true, false, yes, no, on, off"}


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


def fitted(target: Callable[..., Any], name: str, value: Any, where: str, folders: Sequence[Path]) -> Any:
    """`value` as `target` wants its argument `name`. `where` is its dotted key, and files are sought in `folders`.

    A number or a switch that does not fit is refused. For anything else `target` has the last word, since an
    annotation is often narrower than what works.
    """
    annotation = _annotation(target, name)
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    kinds = set(typing.get_args(annotation) if is_union else [annotation])
    if isinstance(value, Mapping) or (value is None and NoneType in kinds):
        return value
    if isinstance(value, str | Path) and any(map(_is_path, kinds)):
        return _found(value, folders)
    if isinstance(value, list | tuple) and any(map(_is_several_paths, kinds)):
        return [_found(item, folders) if isinstance(item, str | Path) else item for item in value]

    if len(kinds := kinds - {NoneType}) == 1 and (kind := kinds.pop()) in _WANTED:
        return _scalar(kind, value, where)
    if isinstance(value, float):
        _scalar(float, value, where)
    if not registry.is_shipped(target):  # those check their own arguments, and say more
        _warn_of_a_misfit(annotation, value, where)
    return value


def _annotation(target: Callable[..., Any], name: str) -> Any:
    """Each is evaluated alone: another may name something that is imported for type checkers only."""
    parameter = inspect.signature(target).parameters.get(name)
    if parameter is None or parameter.annotation is parameter.empty:
        return Any
    holder = SimpleNamespace(__annotations__={name: parameter.annotation})
    module = sys.modules.get(getattr(target, "__module__", ""))
    try:
        return typing.get_type_hints(holder, {"Path": Path} | getattr(module, "__dict__", {}))[name]
    except (NameError, SyntaxError, TypeError, AttributeError):
        return Any


def _is_path(kind: Any) -> bool:
    kind = typing.get_origin(kind) or kind
    return isinstance(kind, type) and issubclass(kind, os.PathLike)


def _is_several_paths(kind: Any) -> bool:
    items = typing.get_args(kind)[:1] if typing.get_origin(kind) in (Sequence, list) else ()
    return any(_is_path(each) for item in items for each in (item, *typing.get_args(item)))


def _found(name: str | Path, folders: Sequence[Path]) -> Path:
    path = Path(name).expanduser()
    return next((folder / path for folder in folders if (folder / path).exists()), path)


def _scalar(kind: type, value: Any, where: str) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    try:
        # Strictly, a number is neither text nor a switch. But 1e5 is whole, and "no" is a switch.
        strict = kind is not bool and not isinstance(value, float)
        checked: Any = TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False)).validate_python(value, strict=strict)
    except ValidationError:
        raise InputError(f"{where} must be {_WANTED[kind]}, got {value!r}") from None
    return value if kind is float else checked


def _warn_of_a_misfit(annotation: Any, value: Any, where: str) -> None:
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        return  # specs, which are still to be built
    try:
        TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        warnings.warn(f"{where}: {error.errors()[0]['msg']}, got {value!r:.80}", stacklevel=2)
    except PydanticUserError:  # a type that pydantic does not know, such as a tensor
        pass
