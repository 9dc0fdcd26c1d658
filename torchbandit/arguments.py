"""Checks on the names of arms and resources, and on the amounts that users give for them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.errors import InputError

_TABLES = dict | Mapping | pd.Series | pd.DataFrame | None  # the usual one is tested first, and fastest


def per_arm(
    argument: str, given: Any, arms: Sequence[str], resources: Sequence[str], usual: list[list[float]] | None = None
) -> np.ndarray:
    """{resource: amount} or {resource: {arm: amount}} as [arms, resources]. Only a `usual` amount may be left out."""
    table = np.zeros((len(arms), len(resources))) if usual is None else np.array(usual)
    for column, resource, value in _entries(argument, given, resources, usual is None):
        name = f"{argument}[{resource!r}]"
        if isinstance(value, Mapping | pd.Series):
            for row, arm, of_arm in _entries(name, value, arms, usual is None):
                table[row, column] = amount(f"{name}[{arm!r}]", of_arm)
        else:
            table[:, column] = amount(name, value)
    return table


def amount(argument: str, value: Any, *, signed: bool = False) -> float:
    """A finite number. True, a Decimal and a tensor of one element all count; text does not."""
    if isinstance(value, float) and (-checks.LARGEST if signed else 0.0) <= value <= checks.LARGEST:
        return float(value)
    try:
        number = value if isinstance(value, str | bytes) else float(value)
        if str(getattr(value, "dtype", "")).endswith("float32"):  # its 0.1 is meant as a tenth, not as 0.10000000149
            number = float(str(np.float32(number)))
    except (TypeError, ValueError, OverflowError):
        number = value
    return checks.number(argument, number, -checks.LARGEST if signed else 0.0, checks.LARGEST)


def distinct(argument: str, names: Any) -> list[str]:
    """New names, each given once."""
    seen: dict[str, None] = {}
    for name in as_list(argument, names):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{argument} must be named by text, got {name!r}")
        if name in seen:
            raise InputError(f"{argument} has {name!r} twice")
        seen[str(name)] = None
    return list(seen)


def refuse_unknown(argument: str, names: Iterable[Any], known: Sequence[str]) -> None:
    allowed = set(known)
    for name in names:
        if not isinstance(name, str) or name not in allowed:
            raise InputError(f"{argument} names {name!r}, which is not among {listing(known)}")


def listing(names: Sequence[str]) -> str:
    return f"[{', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}]"


def as_list(argument: str, names: Any) -> list[Any]:
    # A mapping is refused because {"small": False} would read as naming that arm.
    if isinstance(names, str | Mapping) or not isinstance(names, Iterable):
        raise InputError(f"{argument} must be a list of names, got {names!r:.80}")
    listed = list(islice(names, limits.ARMS + 1))
    limits.check(argument, "names or more", len(listed), limits.ARMS)
    return listed


def as_dict(argument: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, _TABLES):
        raise InputError(f"{argument} must map names to amounts, as in {{'usd': 2.5}}, got {given!r:.80}")
    return {} if given is None else dict(given.items())


def _entries(argument: str, given: Any, names: Sequence[str], complete: bool) -> list[tuple[int, str, Any]]:
    """The position, name and value of each that is given."""
    given = as_dict(argument, given)
    refuse_unknown(argument, given, names)
    if complete and (missing := [name for name in names if name not in given]):
        raise InputError(f"{argument} lacks an amount for {listing(missing)}")
    return [(i, name, given[name]) for i, name in enumerate(names) if name in given]
