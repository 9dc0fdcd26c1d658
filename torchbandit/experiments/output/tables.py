"""The tables of results, and their CSV files."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbandit.errors import InputError
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning import specs
from torchbandit.experiments.planning.cells import Cell
from torchbandit.io import csv_files

FORMAT_VERSION = 1
_TEXT = ("learner", "setting", "arm", "reference", "ablation_of", "reason")
_REMEDY = "if it was edited or saved by a spreadsheet, resume the experiment to write it again"


def results(cell: Cell, record: Record) -> pd.DataFrame:
    """A row per run, at the horizon."""
    figures = record.figures(cell.environment.problem.horizon)
    grid = {key: value if type(value) in (int, float) else specs.label(value) for key, value in cell.grid.items()}
    pairing = {"ablation_of": cell.ablation_of} if cell.ablation_of else {}
    return _frame(cell, {"run": np.arange(record.finished)} | figures | grid | pairing)


def curves(cell: Cell, record: Record) -> pd.DataFrame:
    """A row per logged round and run."""
    rounds, runs = list(record.readings), record.finished
    index = {"run": np.tile(np.arange(runs), len(rounds)), "round": np.repeat(rounds, runs)}
    figures = torch.cat([*record.readings.values()]).numpy().T
    return _frame(cell, index | dict(zip(record.columns, figures, strict=True)))


def groups(cell: Cell, record: Record) -> pd.DataFrame:
    """A row per run and arm: its last cluster, and its true one. -1 is none."""
    found, true = torch.cat(record.groups).flatten(0, 1).numpy().T
    index = {"run": np.arange(record.finished).repeat(len(cell.arms)), "arm": cell.arms * record.finished}
    return _frame(cell, index | {"cluster": found, "true_cluster": true})


def skipped(cells: Sequence[Cell]) -> pd.DataFrame:
    """A row per cell that its learner refuses."""
    rows = [(cell.learner, cell.setting, cell.refusal) for cell in cells]
    return pd.DataFrame(rows, columns=["learner", "setting", "reason"])


def joined(table: Callable[[Cell, Record], pd.DataFrame], finished: Mapping[Cell, Record]) -> pd.DataFrame:
    """One of the tables above, for several cells."""
    frames = [table(cell, record) for cell, record in finished.items()]
    if not frames:
        return pd.DataFrame(columns=["learner", "setting", "run"])
    return pd.concat(frames, ignore_index=True).fillna({"ablation_of": ""})


def write(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, which `read` removes."""
    csv_files.write(frame.assign(format_version=FORMAT_VERSION), path)


def read(path: Path, *needed: str) -> pd.DataFrame:
    """A table that `write` wrote, which must have the columns `needed`."""
    try:
        # Only an empty number is missing: "NA" and "007" are names.
        missing = {name: [""] for name in pd.read_csv(path, nrows=0) if name not in _TEXT}
        frame = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=missing)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    for name in ("format_version", "learner", "setting", *needed):
        if name not in frame:
            raise InputError(f"{path} has no column {name!r}; {_REMEDY}")
        if frame.empty or (name not in _TEXT and not pd.api.types.is_numeric_dtype(frame[name])):
            raise InputError(f"{path} is damaged: the column {name!r} must hold numbers")
    if not (versions := frame.pop("format_version")).between(1, FORMAT_VERSION).all():
        if versions.isna().any():
            raise InputError(f"{path} is damaged: line {versions.isna().argmax() + 2} is cut short")
        raise InputError(f"{path} has format version {versions.max()}, and this release reads up to {FORMAT_VERSION}")
    texts = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    return frame.assign(**{name: frame[name].str.removeprefix("'") for name in texts})


def _frame(cell: Cell, columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"learner": cell.learner, "setting": cell.setting, **columns})
