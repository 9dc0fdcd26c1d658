"""What a user's parts, agent and callbacks measure themselves, through a method called `own_metrics`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.roles import ROLES

_OWNERS = (*ROLES, "agent", "callback")


def measure(player: Any, callbacks: Sequence[Any], runs: int, **offered: Any) -> dict[str, Tensor]:
    """Figures [runs] on the CPU, under names such as `estimator/loss`. Each method gets the arguments that it names."""
    owners = [(role, getattr(player, role)) for role in ROLES] if isinstance(player, Learner) else [("agent", player)]
    figures: dict[str, Tensor] = {}
    for kind, owner in (*owners, *(("callback", each) for each in callbacks)):
        if not (method := getattr(owner, "own_metrics", None)):
            continue
        source = f"{type(owner).__name__}.own_metrics"
        measured = method(**_wanted(method, offered | {"learner": player}))
        if not isinstance(measured, Mapping):
            raise InputError(f"{source} must return a mapping from names to numbers, got {measured!r:.80}")
        for name, value in measured.items():
            if f"{kind}/{name}" in figures:
                raise InputError(f"{source} gives {name!r}, and so does another {kind}")
            if value is not None:
                figures[f"{kind}/{name}"] = _by_run(f"{name!r} of {source}", value, runs)
    return figures


def is_own(column: str) -> bool:
    """Whether `measure` gave this name."""
    return column.startswith(tuple(f"{kind}/" for kind in _OWNERS))


def _wanted(method: Any, offered: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(method).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in offered.items() if takes_any or name in parameters}


def _by_run(name: str, value: Any, runs: int) -> Tensor:
    values = checks.tensor(name, value, "cpu")
    if values.shape not in ((), (1,), (runs,)):
        raise InputError(f"{name} must be a number, or one for each of {runs} runs, got shape {list(values.shape)}")
    return values.expand(runs)
