"""Arms and resources by name, and the amounts that users give for them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.core import checks
from torchbandit.errors import InputError


@dataclass(frozen=True)
class Names:
    """Translates names to a learner's positions. A retired arm keeps its position and its model.

    `unnamed` counts the learner's resources that nothing uses. With no budget there is one if the user gave a pricer,
    or if the file is of version 1.
    """

    arms: list[str]
    resources: list[str]
    retired: list[str]
    unnamed: int = 0

    @property
    def active(self) -> list[str]:
        retired = set(self.retired)
        return [arm for arm in self.arms if arm not in retired]

    @property
    def width(self) -> int:
        """How many resources the learner has."""
        return len(self.resources) + self.unnamed

    def mask(self, available: Iterable[str] | None) -> np.ndarray:
        """Which arms are both available and not retired, bool [arms]."""
        wanted = self.arms if available is None else as_list("available", available)
        refuse_unknown("available", wanted, self.arms)
        playable = set(wanted).difference(self.retired)
        return np.array([arm in playable for arm in self.arms])

    def amounts(self, argument: str, given: Any) -> dict[str, float]:
        """A checked amount for some of the resources."""
        given = as_dict(argument, given)
        refuse_unknown(argument, given, self.resources)
        return {str(name): amount(f"{argument}[{name!r}]", value) for name, value in given.items()}

    def vector(self, amounts: Mapping[str, float]) -> np.ndarray:
        """[width], with 0 for a resource left out."""
        return np.array([amounts.get(name, 0.0) for name in self.resources] + [0.0] * self.unnamed)

    def numbered(self, amounts: Mapping[str, float]) -> dict[int, np.ndarray]:
        """Some resources' amounts as a learner's `consumption` of one round. An unnamed resource's is always known."""
        known = {self.resources.index(name): used for name, used in amounts.items()}
        known |= dict.fromkeys(range(len(self.resources), self.width), 0.0)
        return {resource: np.full((1, 1), used) for resource, used in known.items()}

    def named(self, values: Any) -> dict[str, float]:
        """Undo `vector`, for an array or tensor."""
        return dict(zip(self.resources, values.tolist(), strict=False))


def per_arm(argument: str, given: Any, arms: Sequence[str], resources: Sequence[str]) -> np.ndarray:
    """{resource: amount} or {resource: {arm: amount}}, with nothing left out, as [arms, resources]."""
    table = np.zeros((len(arms), len(resources)))
    for column, (resource, value) in enumerate(_complete(argument, given, resources).items()):
        name = f"{argument}[{resource!r}]"
        if isinstance(value, Mapping | pd.Series):
            by_arm = _complete(name, value, arms)
            table[:, column] = [amount(f"{name}[{arm!r}]", value) for arm, value in by_arm.items()]
        else:
            table[:, column] = amount(name, value)
    return table


def amount(argument: str, value: Any, *, signed: bool = False) -> float:
    """A finite number. True, a Decimal and a tensor of one element all count; text does not."""
    try:
        number = value if isinstance(value, str | bytes) else float(value)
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
    return list(names)


def as_dict(argument: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame | None):
        raise InputError(f"{argument} must map names to amounts, as in {{'usd': 2.5}}, got {given!r:.80}")
    return {} if given is None else dict(given.items())


def _complete(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    given = as_dict(argument, given)
    refuse_unknown(argument, given, names)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{argument} lacks an amount for {listing(missing)}")
    return {name: given[name] for name in names}
