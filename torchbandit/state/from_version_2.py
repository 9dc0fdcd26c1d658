"""From version 2 of the stored formats to version 3.

A learner's state names its estimator and its pricer, and an experiment's record says how it read columns of lists.
"""

from typing import Any

from torchbandit.state.from_version_1 import Data, with_cells


def learner_state(state: Data) -> Data:
    """The names count only for a part that the loading learner leaves out, and these were the defaults."""
    parts = {"estimator": "torchbandit.ShrunkToCluster", "pricer": "torchbandit.Paced"}
    return state | {"_extra_state": state["_extra_state"] | {"version": 3, "parts": parts}}


def config(saved: Data) -> Data:
    return with_cells(saved, _cell)


def experiment(checkpoint: Data) -> Data:
    return checkpoint | {"of": _cell(checkpoint["of"])}


def _cell(settings: Any) -> Any:
    """Version 2 knew no blocks."""
    if not isinstance(settings, dict) or not isinstance(environment := settings.get("environment"), dict):
        return settings
    reading = {"lists_as_text": True}
    if environment.get("class") == "torchbandit.environments.Replay.from_files":
        return settings | {"environment": environment | reading}
    if environment.get("class") == "torchbandit.environments.Classification.from_file":
        options = environment.get("options")
        return settings | {
            "environment": environment | {"options": reading | (options if isinstance(options, dict) else {})}
        }
    return settings
