"""A learner as plain data, and as a file."""

import warnings
from typing import Any, Self

import torch

from torchbandit.core import registry
from torchbandit.core.assembly import Assembly
from torchbandit.core.devices import usable_device
from torchbandit.core.roles import FORMER, ROLES
from torchbandit.core.stateful import lasting
from torchbandit.errors import InputError
from torchbandit.problem import Problem
from torchbandit.state import migrations, storage
from torchbandit.state.recipes import from_recipe, to_recipe

_STATE_VERSION = migrations.newest("learner state")
_HEADER = ("problem", "parts", "version")


class Saveable(Assembly):
    """Saves and loads a learner. Whatever an earlier release wrote is migrated on the way in."""

    def snapshot(self) -> dict[str, Any]:
        """The whole learner as plain data and tensors, for `restore`. It shares memory with the learner."""
        return {
            "version": migrations.newest("learner"),
            "problem": dict(vars(self._first_problem)),
            "runs": self.runs,
            "parts": to_recipe(self._parts()),
            "state": dict(self.state_dict()),
        }

    @classmethod
    @lasting
    def restore(cls, snapshot: dict[str, Any], device: str | torch.device = "cpu") -> Self:
        """The learner that `snapshot` describes."""
        snapshot = migrations.upgrade("learner", snapshot, snapshot["version"])
        learner = cls(Problem(**snapshot["problem"]), snapshot["runs"], **from_recipe(snapshot["parts"]))
        load_state(learner, snapshot["state"])
        return learner.to(usable_device(device))

    def save(self, path: storage.FilePath) -> None:
        """Write the learner, pending decisions included, to one file."""
        storage.write(path, "learner", migrations.newest("learner"), self.snapshot())

    @classmethod
    def load(cls, path: storage.FilePath, device: str | torch.device = "cpu") -> Self:
        """Read what `save` wrote. Parts of your own must be imported first: the file runs no code."""
        return cls.restore(storage.read(path, "learner", migrations.newest("learner")), device)

    def get_extra_state(self) -> dict[str, Any]:
        plain = {name: value for name, value in super().get_extra_state().items() if name != "_policy"}
        parts = {role: registry.stored_name(type(getattr(self, role))) for role in FORMER}
        return plain | {"problem": dict(vars(self.problem)), "parts": parts, "version": _STATE_VERSION}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for role, former in FORMER.items():
            if role in self._left_out and state["parts"][role] == registry.stored_name(former):
                self._replace_part(role, former())
        self._adopt(Problem(**state["problem"]))  # the parts load their own state after this
        self.memory.revise(self.estimator.problem)
        super().set_extra_state({name: value for name, value in state.items() if name not in _HEADER})

    def _home(self) -> torch.device:
        return self.device  # even if a user's part has left a buffer elsewhere

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any) -> None:
        # Here, and not in `restore`, since a state also comes from an experiment's checkpoint or from torch.load.
        if (extra := state_dict.get(prefix + "_extra_state")) is not None:
            own = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
            own = migrations.upgrade("learner state", own, extra.get("version", 1))
            state_dict.update({prefix + key: value for key, value in own.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def load_state(module: torch.nn.Module, state: dict[str, Any]) -> None:
    """Load a learner, or a module around one. A part may have gained state since, but none of the saved is lost."""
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
