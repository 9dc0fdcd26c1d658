"""An experiment's output folder, and whether it holds the experiment that is to be resumed."""

import json
import platform
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import torchbandit
from torchbandit.errors import InputError
from torchbandit.experiments.output import hindsight, tables
from torchbandit.experiments.output.comparison import compare
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning import calls, notation, specs
from torchbandit.experiments.planning.cells import Cell, plan
from torchbandit.experiments.planning.config import FORMAT_VERSION, Config, load
from torchbandit.experiments.planning.specs import first_change
from torchbandit.io import migrations, storage
from torchbandit.io.storage import has_files

CHECKPOINT_VERSION, TIMINGS_VERSION = migrations.newest("experiment"), 1
_PACKAGES = ("torch", "numpy", "scipy", "pandas", "lightning")
_RESOLVED_NOTE = "\n# What ran, with every default. A rerun ignores this part: change the keys above.\n"
_READING = ("lists_as_text", "options")  # an environment's settings that `Cell.go_back_to` may restore
_MOST_BYTES = 120


class Folder:
    """Holds config.yaml, a checkpoint for each cell, and whatever is written from them."""

    def __init__(
        self, path: storage.FilePath, config: Config, cells: Sequence[Cell], skipped: Sequence[Cell] = ()
    ) -> None:
        self.path, self.config, self.cells, self.skipped = Path(path), config, cells, skipped

    def open(self, resume: bool) -> tuple[list[Record], dict[str, Any]]:
        """Gives each cell's progress, and by name the resolved settings that it began with. It must be claimed first.

        Nothing is written if anything is refused.
        """
        saved = self.path / "config.yaml"
        if has_files(self.path):
            if not resume:
                raise InputError(f"{self.path} is not empty: choose another folder, or resume the experiment in it")
            return self._reopen(saved)
        versions = {"torchbandit": torchbandit.__version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _PACKAGES}
        given = notation.dump({"version": FORMAT_VERSION} | specs.plain(vars(self.config)))
        first = {cell.name: cell.resolved for cell in self.cells}
        resolved = notation.dump({"resolved": {"packages": versions, "cells": first}})
        self._write(saved.name, given + _RESOLVED_NOTE + resolved)
        return [Record() for _ in self.cells], first

    def save(self, cell: Cell, record: Record) -> None:
        path = self._checkpoint(cell)
        with storage.writing(path):
            path.parent.mkdir(exist_ok=True)
        storage.write(path, "experiment", CHECKPOINT_VERSION, {"of": self._stamp(cell), "record": vars(record)})

    def write_results(self, finished: Mapping[Cell, Record], failures: Mapping[str, str]) -> None:
        if failures:
            self._write("failures.txt", "\n".join(f"{name}\n{failure}" for name, failure in failures.items()))
        elif len(finished) == len(self.cells):
            (self.path / "failures.txt").unlink(missing_ok=True)  # of an earlier sitting, and now mended
        if self.skipped:
            tables.write(tables.skipped(self.skipped), self.path / "skipped.csv")
        if not finished:
            return
        start = time.perf_counter()
        results = tables.joined(tables.results, finished)
        tables.write(tables.joined(tables.curves, finished), self.path / "curves.csv")
        tables.write(tables.joined(tables.groups, finished), self.path / "groups.csv")
        tables.write(compare(results), self.path / "comparison.csv")
        tables.write(results, self.path / "results.csv")
        if not (fixed := hindsight.table(finished, self.config.seed)).empty:
            tables.write(fixed, self.path / hindsight.FILE)
        seconds = {cell.name: record.seconds for cell, record in finished.items()}
        timings = {"version": TIMINGS_VERSION, "cells": seconds, "tables": time.perf_counter() - start}
        self._write("timings.json", json.dumps(timings, indent=2) + "\n")

    def _write(self, name: str, text: str) -> None:
        with storage.replacing(self.path / name) as scratch:
            scratch.write_text(text, encoding="utf-8")

    def _reopen(self, saved: Path) -> tuple[list[Record], dict[str, Any]]:
        if not saved.exists():
            raise InputError(f"cannot resume in {self.path}: it has files, but no {saved.name}")
        first = first_settings(saved, self.config, self.cells)
        return [self._load(cell, first[cell.name]) for cell in self.cells], first

    def _load(self, cell: Cell, resolved: dict[str, Any]) -> Record:
        if not (path := self._checkpoint(cell)).exists():
            return Record()
        content = storage.read(path, "experiment", CHECKPOINT_VERSION)
        if change := specs.first_change(content["of"], self._stamp(cell) | resolved):
            raise InputError(f"{path} belongs to another experiment: {change}")
        return Record(**content["record"])

    def _stamp(self, cell: Cell) -> dict[str, Any]:
        return identity(self.config) | {"cell": cell.name} | cell.resolved

    def _checkpoint(self, cell: Cell) -> Path:
        return self.path / "checkpoints" / f"{self.cells.index(cell)}.pt"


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


def file_names(texts: Iterable[str]) -> list[str]:
    """A name for each text that stays in its folder, and differs from the others even where case does not count."""
    names: dict[str, str] = {}
    encoding, half = sys.getfilesystemencoding(), _MOST_BYTES // 2
    for index, text in enumerate(texts):
        data = text.encode(encoding, "replace")
        if len(data) > _MOST_BYTES:  # a cell's name ends with its learner, so the middle goes
            data = data[:half] + b"..." + data[-half:]
        name = re.sub(r"[^\w=.,() -]+", "_", data.decode(encoding, "ignore")).strip(". ") or "_"
        while name.casefold() in names:
            name = f"{name}-{index}"
        names[name.casefold()] = name
    return list(names.values())
