"""Whether a folder holds the experiment that is asked for, and with which settings it began."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbandit.errors import InputError
from torchbandit.experiments.planning import calls, notation
from torchbandit.experiments.planning.cells import Cell, plan
from torchbandit.experiments.planning.config import Config, load
from torchbandit.experiments.planning.specs import first_change
from torchbandit.io import migrations

_READING = ("lists_as_text", "options")  # an environment's settings that `Cell.go_back_to` may restore


def identity(config: Config) -> dict[str, Any]:
    """With the cells, all that the results depend on. Devices, waves and the checkpoint clock may change."""
    return {"runs": config.runs, "seed": config.seed, "log_points": config.log_points}


def first_settings(saved: Path, config: Config, cells: Sequence[Cell]) -> dict[str, Any]:
    """Each cell's resolved settings as the file `saved` recorded them.

    They may differ from today's where a default has changed since. If the user has changed anything, it is refused.
    """
    before = notation.read(saved)
    if not isinstance(before, dict) or not isinstance(before.get("resolved"), dict):
        raise InputError(f"{saved} is damaged: it has no part called resolved")
    before = migrations.upgrade("config", before, before.get("version", 1))
    now = _described(config, cells)
    then = {key: (before | before["resolved"]).get(key) for key in now}

    if change := first_change(then, now):
        # If the saved config means today what the present one does, only the defaults have moved.
        change = first_change(_reread(saved, config) or then, now) or _drift(then["cells"], now["cells"])
    if change:
        raise InputError(f"cannot resume, since the config differs from {saved}: {change}")
    return then["cells"]


def _described(config: Config, cells: Sequence[Cell]) -> dict[str, Any]:
    return identity(config) | {"cells": {cell.name: cell.resolved for cell in cells}}


def _reread(saved: Path, config: Config) -> dict[str, Any] | None:
    try:
        first = load(saved, {"device": config.device, "search_path": config.search_path})
        with calls.importing_from(first.search_path):
            return _described(first, plan(first))
    except InputError:
        return None


def _drift(then: Any, now: dict[str, Any]) -> str | None:
    """A change that no old setting can make up for: in the cells, their environments or their data."""
    if not isinstance(then, dict) or then.keys() != now.keys() or not all(isinstance(c, dict) for c in then.values()):
        return first_change(then, now, "cells")

    def fixed(cell: dict[str, Any]) -> dict[str, Any]:
        if isinstance(environment := cell.get("environment"), dict):
            environment = {key: _digests(value) if key in _READING else value for key, value in environment.items()}
        return {"environment": environment, "learner": _digests(cell.get("learner"))}

    before, after = ({name: fixed(cell) for name, cell in cells.items()} for cells in (then, now))
    return first_change(before, after, "cells", additions=False)


def _digests(settings: Any) -> dict[str, Any]:
    """`settings` without all that is no file's or long list's digest."""
    if isinstance(settings, list):
        settings = {str(i): item for i, item in enumerate(settings)}
    if not isinstance(settings, dict) or "sha256" in settings:
        return settings if isinstance(settings, dict) else {}
    return {key: found for key, value in settings.items() if (found := _digests(value))}
