"""A config's values, checked against the annotations of the parameters that they are given to."""

import inspect
import os
import sys
import typing
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import NoneType, SimpleNamespace, UnionType
from typing import Any

import numpy as np
from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from torchbandit.core import registry
from torchbandit.errors import InputError

_WANTED = {float: "a finite number", int: "a whole number", bool: "one of true, false, yes, no, on, off"}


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
