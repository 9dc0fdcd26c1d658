"""A policy as plain data. Whatever an earlier release wrote is migrated on the way in."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from torch import nn

from torchbandit.core import registry
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.core.recipes import from_recipe, to_recipe
from torchbandit.core.stateful import lasting
from torchbandit.errors import InputError
from torchbandit.io import migrations
from torchbandit.roles import FORMER, ROLES

HEADER = ("problem", "parts", "version")

Built = TypeVar("Built", bound=nn.Module)


def take(policy: Any) -> dict[str, Any]:
    """How to build it, and its state, which shares memory with it."""
    return {
        "version": migrations.newest("learner"),
        "problem": dict(vars(policy.first_problem)),
        "runs": policy.runs,
        "parts": to_recipe(policy.parts()),
        "state": dict(policy.state_dict()),
    }


@lasting
def restore(build: Callable[..., Built], snapshot: dict[str, Any]) -> Built:
    snapshot = migrations.upgrade("learner", snapshot, snapshot["version"])
    policy = build(Problem(**snapshot["problem"]), snapshot["runs"], **from_recipe(snapshot["parts"]))
    load_state(policy, snapshot["state"])
    return policy


def load_state(module: nn.Module, state: dict[str, Any]) -> None:
    """Load a policy, or a module around one. A part may have gained state since, but none of the saved is lost."""
    try:
        missing, unexpected = module.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise InputError(f"the saved state does not fit the parts as they are now: {error}") from None
    if unexpected:
        raise InputError(f"the saved learner has `{unexpected[0]}`, and its part no longer has: create it in setup")
    if of_no_part := [key for key in missing if key.removeprefix("learner.").partition(".")[0] not in ROLES]:
        raise InputError(f"the saved learner is damaged: it has no `{of_no_part[0]}`")
    if gained := [key for key in missing if not key.endswith("._extra_state")]:
        warnings.warn(f"the saved learner has no {', '.join(gained)}; that starts as in a new learner", stacklevel=2)


def header(problem: Problem, parts: Mapping[str, Part]) -> dict[str, Any]:
    """What a `state_dict` needs to say of itself, since it holds no recipe."""
    names = {role: registry.stored_name(type(parts[role])) for role in FORMER}
    return {"problem": dict(vars(problem)), "parts": names, "version": migrations.newest("learner state")}


def former_parts(header: dict[str, Any], defaults: Collection[str]) -> dict[str, Part]:
    """The earlier defaults that a state was saved with, for those roles in which the user gave no part."""
    saved = header["parts"]
    return {
        role: old() for role, old in FORMER.items() if role in defaults and saved[role] == registry.stored_name(old)
    }


def upgrade_in_place(state_dict: dict[str, Any], prefix: str) -> None:
    """The state under `prefix`, which may come from an experiment's checkpoint or from `torch.load`."""
    if (extra := state_dict.get(prefix + "_extra_state")) is not None:
        own = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
        own = migrations.upgrade("learner state", own, extra.get("version", 1))
        state_dict.update({prefix + key: value for key, value in own.items()})
