"""The library's own callbacks: live charts in TensorBoard or a Lightning logger, and what a terminal shows."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import custom_scalars, hparams
from tqdm import tqdm

from torchbandit.experiments.output.comparison import interval
from torchbandit.experiments.output.folder import file_names
from torchbandit.experiments.output.metrics import is_own
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning import specs
from torchbandit.experiments.planning.cells import Cell
from torchbandit.io import event_files, storage

_FINAL = ("share_of_optimum", "regret")


class Listener:
    """Is called as `Fabric.call` calls a user's callbacks, but needs no Lightning: a hook takes all it is offered."""

    def call(self, hook: str, **offered: Any) -> None:
        if method := getattr(self, hook, None):
            method(**offered)


def scalars(cell: Cell, round: int, figures: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Each chart's mean over runs by tag, with the ends of its 95% interval under `uncertainty/`."""
    elapsed = round / cell.environment.problem.horizon
    charts = {"regret/cumulative": figures["regret"], "regret/share_of_optimum": figures["share_of_optimum"]}
    for name in cell.resources:
        used = figures[f"spent_{name}"] / figures[f"budget_{name}"]
        charts[f"budget/used_{name}"] = used
        charts[f"budget/ahead_of_pace_{name}"] = used - elapsed
        charts[f"prices/{name}"] = figures[f"price_{name}"]
    charts["budget/no_op_rate"] = figures["no_op_rate"]
    for name, values in figures.items():
        if is_own(name):
            charts[name] = values
        elif name.startswith(("cluster", "unassigned", "adjusted_rand_index")):
            charts[f"clustering/{name.removeprefix('clustering_').removeprefix('cluster_')}"] = values

    logged: dict[str, float] = {}
    for tag, values in charts.items():
        mean, margin = interval(values)
        if not math.isnan(mean):
            margin = 0.0 if math.isnan(margin) else margin
            logged |= {tag: mean, f"uncertainty/{tag}/low": mean - margin, f"uncertainty/{tag}/high": mean + margin}
    return logged


class TensorBoard(Listener):
    """A TensorBoard run for each cell, all with the same tags so that they overlay."""

    def __init__(self, folder: Path, cells: Sequence[Cell]) -> None:
        names = file_names(cell.name.replace(": ", " ") for cell in cells)
        self.folders = {cell: folder / name for cell, name in zip(cells, names, strict=True)}
        self.keys = list(dict.fromkeys(key for cell in cells for key in cell.grid))

    def on_cell_start(self, cell: Cell) -> None:
        # A resumed cell logs all its points again, and a START at step 0 drops those of the sitting before.
        self.path = self.folders[cell] / f"events.out.tfevents.{time.time():.6f}"
        self._append(Event(file_version="brain.Event:2"), Event(session_log=SessionLog(status=SessionLog.START)))
        self.banded: set[str] = set()

    def on_log(self, round: int, metrics: Mapping[str, float], **_: object) -> None:
        # One event for all tags costs a tenth of an `add_scalar` for each.
        self._add(Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]), round)
        if not self.banded.issuperset(tags := [tag for tag in metrics if f"uncertainty/{tag}/low" in metrics]):
            self.banded.update(tags)
            self._add(custom_scalars(_bands(tags)))

    def on_cell_end(self, cell: Cell, results: pd.DataFrame | None) -> None:
        if results is not None:
            final = {f"final/{name}": float(results[name].mean()) for name in _FINAL}
            grid = {key: specs.label(cell.grid.get(key, "")) for key in self.keys}
            for summary in hparams({"learner": cell.learner} | grid | cell.parts, final):
                self._add(summary)
            self.on_log(cell.environment.problem.horizon, final)

    def _add(self, summary: Summary, step: int = 0) -> None:
        self._append(Event(step=step, summary=summary))

    def _append(self, *events: Event) -> None:
        for event in events:
            event.wall_time = time.time()
        with storage.writing(self.path):
            event_files.append(self.path, events)


class LightningLoggers(Listener):
    """Feeds Lightning loggers. One logger serves every cell, so each tag ends with the cell's name."""

    def __init__(self, loggers: Sequence[Any], cells: Sequence[Cell]) -> None:
        self.loggers, self.cells = loggers, cells

    def on_experiment_start(self, **_: object) -> None:
        for logger in self.loggers:
            with suppress(NotImplementedError):  # Fabric's CSVLogger keeps none
                logger.log_hyperparams({cell.name: cell.parts for cell in self.cells})

    def on_log(self, cell: Cell, round: int, metrics: Mapping[str, float], **_: object) -> None:
        for logger in self.loggers:
            logger.log_metrics({f"{tag}/{cell.name}": value for tag, value in metrics.items()}, step=round)

    def on_experiment_end(self, results: pd.DataFrame | None) -> None:
        for logger in self.loggers:
            logger.finalize("failed" if results is None else "success")


def _bands(tags: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The layout of TensorBoard's Custom Scalars page, which alone can draw a band."""
    layout: dict[str, dict[str, Any]] = {}
    for tag in tags:
        layout.setdefault(tag.partition("/")[0], {})[tag] = [
            "Margin",
            [tag, f"uncertainty/{tag}/low", f"uncertainty/{tag}/high"],
        ]
    return layout


class ProgressBar(Listener):
    """Counts decisions over the whole experiment. A callback."""

    def __init__(self, runs: int) -> None:
        self.runs = runs
        self.done: dict[Cell, int] = {}

    def on_experiment_start(self, cells: Sequence[Cell]) -> None:
        total = sum(self.runs * cell.environment.problem.horizon for cell in cells)
        self.bar = tqdm(total=total, unit=" decisions", unit_scale=True, dynamic_ncols=True, mininterval=0.5)

    def on_cell_start(self, cell: Cell) -> None:
        self.bar.set_description_str(cell.name[:40], refresh=False)

    def _on_progress(self, cell: Cell, record: Record | None) -> None:
        """`record` is None once nothing more of the cell will be played."""
        horizon = cell.environment.problem.horizon
        done = self.runs * horizon
        if record:
            done = record.finished * horizon + (record.layout[-1] - record.finished) * record.round
        self.bar.update(done - self.done.get(cell, 0))
        self.done[cell] = done

    def on_experiment_end(self, **_: object) -> None:
        self.bar.close()


class Introduction(Listener):
    """Says what was done with each column of a table, and what the budgets came to."""

    def on_experiment_start(self, cells: Sequence[Cell]) -> None:
        lines = []
        for cell in cells:
            if notes := getattr(getattr(cell.environment, "table", None), "notes", None):
                amounts = zip(cell.resources, cell.environment.problem.budget.tolist(), strict=True)
                lines += [*notes, "budget: " + ", ".join(f"{name} = {amount:,.7g}" for name, amount in amounts)]
        for line in dict.fromkeys(lines):
            print(line, flush=True)
