"""From a learner's entry in a config to something that plays."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchbandit.core import checks, registry
from torchbandit.environments import Environment
from torchbandit.errors import InputError
from torchbandit.experiments.planning import calls, specs
from torchbandit.learner import Learner
from torchbandit.referee import Referee
from torchbandit.roles import ROLES

SUPPLIED = ("problem", "runs", "seed", "first_run", "device")


class Refusal(InputError):
    """A builder was given well-made parts and arguments, and will not play this problem with them."""


def prepare(spec: Any, name: str, folders: Sequence[Path]) -> tuple[calls.Call, int | None]:
    """The call that builds the learner `name`, and its `block` if it has one."""
    where = f"learners.{name}"
    given = specs.expand(spec, where, "builder")
    builder = calls.locate(given.pop("builder", "uniform" if name == "uniform" else "Learner"), where)
    block = given.pop("block", None)
    parts = {role: specs.expand(given[role], f"{where}.{role}") for role in ROLES if _gives(role, given, builder)}
    call = calls.prepare(builder, given | parts, where, folders, SUPPLIED)
    return call, None if block is None else checks.whole(f"{where}.block", block)


def build(call: calls.Call, environment: Environment, batch: dict[str, Any]) -> Learner | Referee:
    """A new learner for a started `environment`. `batch` has the other arguments of `SUPPLIED`."""
    parameters = inspect.signature(call.target).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    offered = {name: value for name, value in batch.items() if takes_any or name in parameters}
    problem = [] if next(iter(parameters), "runs") in (*batch, *call.arguments) else [environment.problem]

    def called(arguments: dict[str, Any]) -> Any:
        built = calls.build(arguments, environment)
        try:
            with calls.blaming(call.where):
                return call.target(*problem, **(built | offered))
        except InputError as error:
            kind = Refusal if isinstance(error.__cause__, InputError) else InputError
            raise kind(str(error)) from error.__cause__

    # Settings with no class adjust whichever part the builder would have chosen.
    changes = {role: value for role in ROLES if isinstance(value := call.arguments.get(role), dict)}
    arguments = {name: value for name, value in call.arguments.items() if name not in changes}
    learner = called(arguments)
    if not isinstance(learner, Learner):
        agent = called(call.arguments) if changes else learner
        with calls.blaming(call.where):
            return Referee(agent, environment.problem, batch["runs"], batch["device"])
    if lacking := [name for name in batch if name not in offered]:
        raise InputError(f"{call.where}: a builder of a Learner must take {', '.join(lacking)}, and pass them on")
    for role, change in changes.items():
        own = calls.resolve(getattr(learner, role), f"{call.where}.{role}", ())
        changed = calls.prepare(own.target, change, own.where, ())
        arguments[role] = replace(own, arguments=own.arguments | changed.arguments)
    return called(arguments) if changes else learner


def _gives(role: str, given: Mapping[str, Any], builder: Any) -> bool:
    """Whether `given` sets the part `role`. A user's builder may have a plain argument that is called `memory`."""
    if role not in given or registry.is_shipped(builder) or role not in inspect.signature(builder).parameters:
        return role in given
    value = given[role]
    if isinstance(value, str):
        return "." in value or value in specs.shipped()
    return not isinstance(value, int | float | list)
