"""An experiment from its config to its results."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd

from torchbandit.environments import Environment
from torchbandit.errors import InputError
from torchbandit.experiments.execution.launching import calling, launch
from torchbandit.experiments.execution.player import CellFailed, Player
from torchbandit.experiments.execution.processes import Processes, deferred_signals
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.callbacks import LightningLoggers, Listener, ProgressBar, TensorBoard
from torchbandit.experiments.output.folder import Folder
from torchbandit.experiments.output.metrics import not_begun_with
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning import calls
from torchbandit.experiments.planning.cells import Cell, every_cell
from torchbandit.experiments.planning.config import Config, load
from torchbandit.io.storage import FilePath, claimed


class CellWarning(UserWarning):
    """A cell failed or was skipped, and the results lack it."""


def run(
    config: FilePath | Mapping[str, Any],
    out: FilePath | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    loggers: Any = None,
    callbacks: Any = (),
    progress: bool = True,
) -> pd.DataFrame:
    """Play every learner of a config on the same instances. Gives a row per learner, setting and run.

    A cell that fails is left out with a warning, and `attrs["failures"]` has its traceback. So is one that its
    learner refuses, and `attrs["skipped"]` has the reason.

    Args:
        config: a YAML file or a mapping. A mapping may hold parts, environments, classes and functions themselves.
        out: a new or empty folder for results, checkpoints and TensorBoard. Without one nothing is written.
        overrides: values by dotted key, such as `{"environment.horizon": 1e5}`.
        resume: whether to go on with the experiment in `out`.
        loggers: Lightning loggers, used in place of TensorBoard.
        callbacks: objects with any of the hooks that docs/experiments.md lists.
        progress: whether to show a progress bar.

    Example:
        >>> config = {"environment": {"arms": 5, "horizon": 200}, "ablate": {"default": {"oracle": ["Greedy"]}}}
        >>> results = tb.experiments.run(config, overrides={"runs": 2}, progress=False)
        >>> tb.experiments.compare(results)["learner"].tolist()
        ['default', 'oracle=Greedy', 'uniform']
    """
    if resume and out is None:
        raise InputError("resume needs the folder of the experiment, as `out`")
    settings = load(config, overrides)
    with calls.importing_from(settings.search_path):
        planned = every_cell(settings)
        cells, skipped = [cell for cell in planned if not cell.refusal], [cell for cell in planned if cell.refusal]
        folder = None if out is None else Folder(out, settings, cells, skipped)
        listeners: list[Any] = [ProgressBar(settings.runs)] if progress else []
        listeners += [each for each in _listed(callbacks) if isinstance(each, Listener)]
        if users := [each for each in _listed(callbacks) if not isinstance(each, Listener)]:
            listeners.append(calling(users))
        if loggers is not None:
            if odd := [logger for logger in _listed(loggers) if not hasattr(logger, "log_metrics")]:
                raise InputError(f"loggers must be Lightning loggers, got {odd[0]!r:.80}")
            listeners.append(LightningLoggers(_listed(loggers), cells))
        elif folder:
            listeners.append(TensorBoard(folder.path / "tensorboard", cells))
        for cell in skipped:
            warnings.warn(f"{cell.name} is skipped: {cell.refusal}", CellWarning, stacklevel=2)
        work = partial(_conduct, settings, cells, folder, resume, listeners, users)
        results = launch(partial(_within_claim, folder, work), settings.device, settings.devices)
    results.attrs["skipped"] = {cell.name: cell.refusal for cell in skipped}
    for name, failure in results.attrs["failures"].items():
        warnings.warn(f"{name} failed: {failure.strip().splitlines()[-1]}", CellWarning, stacklevel=2)
    return results


def _within_claim(
    folder: Folder | None, work: Callable[[Processes], pd.DataFrame], processes: Processes
) -> pd.DataFrame:
    with ExitStack() as held:
        if folder:
            processes.on_first(lambda: held.enter_context(claimed(folder.path)))
        return work(processes)


def _conduct(
    config: Config,
    cells: list[Cell],
    folder: Folder | None,
    resume: bool,
    listeners: list[Any],
    callbacks: list[Any],
    processes: Processes,
) -> pd.DataFrame:
    notify = partial(_notify, listeners if processes.rank == 0 else [])
    records = _open(folder, resume, processes) if folder else [Record() for _ in cells]
    finished: dict[Cell, Record] = {}
    failures: dict[str, str] = {}
    results = None
    notify("on_experiment_start", cells=cells)
    try:
        with deferred_signals(folder is not None) as signals:
            left_out = not_begun_with(record.columns for record in records)
            player = Player(config, processes, notify, folder.save if folder else None, signals, callbacks, left_out)
            player.plan_waves(dict(zip(cells, records, strict=True)))
            for cell, record in zip(cells, records, strict=True):
                try:
                    if record.finished < config.runs:
                        _play(player, cell, record)
                    finished[cell] = record
                except CellFailed as failure:
                    failures[cell.name] = str(failure)
                notify("_on_progress", cell=cell, record=None)
        results = tables.joined(tables.results, finished)
    finally:
        try:
            if folder and processes.rank == 0:
                folder.write_results(finished, failures)
        finally:
            notify("on_experiment_end", results=results)
    results.attrs = {"failures": failures}
    return results


def _open(folder: Folder, resume: bool, processes: Processes) -> list[Record]:
    records, first = processes.on_first(lambda: folder.open(resume))
    remade: dict[str, Environment] = {}
    for cell, record in zip(folder.cells, records, strict=True):
        if record.finished < folder.config.runs:
            cell.go_back_to(first[cell.name], folder.config, remade)
        cell.resolved = first[cell.name]
    return records


def _play(player: Player, cell: Cell, record: Record) -> None:
    results = None
    player.notify("on_cell_start", cell=cell)
    try:
        player.play(cell, record)
        results = tables.results(cell, record)
    finally:
        player.notify("on_cell_end", cell=cell, results=results)


def _notify(listeners: Sequence[Any], hook: str, **offered: Any) -> None:
    for listener in listeners:
        listener.call(hook, **offered)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
