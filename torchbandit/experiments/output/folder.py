"""An experiment's output folder."""

import json
import platform
import time
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import torchbandit
from torchbandit.errors import InputError
from torchbandit.experiments.output import hindsight, resuming, tables
from torchbandit.experiments.output.comparison import compare
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning import notation, specs
from torchbandit.experiments.planning.cells import Cell
from torchbandit.experiments.planning.config import FORMAT_VERSION, Config
from torchbandit.io import migrations, storage
from torchbandit.io.storage import has_files

CHECKPOINT_VERSION, TIMINGS_VERSION = migrations.newest("experiment"), 1
_PACKAGES = ("torch", "numpy", "scipy", "pandas", "lightning")
_RESOLVED_NOTE = "\n# What ran, with every default. A rerun ignores this part: change the keys above.\n"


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
        first = resuming.first_settings(saved, self.config, self.cells)
        return [self._load(cell, first[cell.name]) for cell in self.cells], first

    def _load(self, cell: Cell, resolved: dict[str, Any]) -> Record:
        if not (path := self._checkpoint(cell)).exists():
            return Record()
        content = storage.read(path, "experiment", CHECKPOINT_VERSION)
        if change := specs.first_change(content["of"], self._stamp(cell) | resolved):
            raise InputError(f"{path} belongs to another experiment: {change}")
        return Record(**content["record"])

    def _stamp(self, cell: Cell) -> dict[str, Any]:
        return resuming.identity(self.config) | {"cell": cell.name} | cell.resolved

    def _checkpoint(self, cell: Cell) -> Path:
        return self.path / "checkpoints" / f"{self.cells.index(cell)}.pt"
