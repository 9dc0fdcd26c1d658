"""Plays cells, wave by wave, with every process in step."""

import math
import time
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch

from torchbandit.core.stateful import map_tensors
from torchbandit.environments import Optimum
from torchbandit.experiments.execution.processes import Processes, Stopped
from torchbandit.experiments.execution.shard import Shard, Stopwatch
from torchbandit.experiments.output.callbacks import scalars
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning.cells import Cell
from torchbandit.experiments.planning.config import Config
from torchbandit.experiments.planning.footprint import bytes_for_a_wave
from torchbandit.snapshots import load_state


class CellFailed(Exception):
    """A cell's code raised in some process. The message is its traceback."""


class _Report(NamedTuple):
    """What a process tells the others after each step."""

    value: Any
    failure: str | None
    signal: int
    checkpoint_due: bool


@dataclass
class Player:
    """
    Args:
        notify: calls a hook of the callbacks, with keyword arguments.
        save: writes a cell's checkpoint; None if there is nowhere to write.
        signals: those received so far.
        callbacks: the user's, which every process asks for their own metrics.
        left_out: the figures that are not recorded.
    """

    config: Config
    processes: Processes
    notify: Callable[..., None]
    save: Callable[[Cell, Record], None] | None
    signals: list[int]
    callbacks: Sequence[Any] = ()
    left_out: Collection[str] = ()
    optima: dict[tuple[str, range], Optimum] = field(default_factory=dict)

    def plan_waves(self, records: Mapping[Cell, Record]) -> None:
        """Lay out and save the first wave of each cell that has none, so that no later sitting sizes it anew."""
        fresh = {cell: record for cell, record in records.items() if not record.layout}
        for cell, record in fresh.items():
            record.begin_wave(self._next_layout(cell, record))
        if save := self.save:
            self.processes.on_first(lambda: [save(cell, record) for cell, record in fresh.items()])

    def play(self, cell: Cell, record: Record) -> None:
        """Bring `record` to the horizon in every run."""
        self.stopwatch, self.saved_at = Stopwatch(record.seconds, self.processes.device), time.monotonic()
        while record.finished < self.config.runs:
            record.begin_wave(self._next_layout(cell, record))
            try:
                self._play_wave(cell, record)
            finally:
                cell.environment.cpu()  # the next cell may have another, and needs the room
            self._save(cell, record)

    def _next_layout(self, cell: Cell, record: Record) -> list[int]:
        """Waves are as even as can be. So the size of any one, taken for the most, gives all that follow it."""
        count, left = self.processes.count, self.config.runs - record.finished
        if self.config.wave:
            most = count * self.config.wave
        elif len(record.layout) == count + 1:
            most = record.layout[-1] - record.layout[0]
        else:
            most = count * cell.footprint.runs_within(self._memory, self.processes.device)
        size = math.ceil(left / math.ceil(left / most))
        return [record.finished + math.ceil(size * rank / count) for rank in range(count + 1)]

    @cached_property
    def _memory(self) -> int:
        """The bytes that every process can spare."""
        return min(self.processes.gather(bytes_for_a_wave(self.processes.device, self.processes.on_this_node)))

    def _play_wave(self, cell: Cell, record: Record) -> None:
        horizon, points = cell.environment.problem.horizon, self.config.log_points
        runs = range(*record.layout[self.processes.rank :][:2])
        shard: Any = None

        def start() -> None:
            nonlocal shard
            with self.stopwatch("setup"):
                shard = Shard(cell, runs, self.config.seed, self.processes.device, self.stopwatch)
                if record.states:
                    load_state(shard, record.states[self.processes.rank])
            if (cell.setting, runs) not in self.optima:
                with self.stopwatch("optimum"):
                    self.optima[cell.setting, runs] = cell.environment.optimum()

        def advance(until: int) -> tuple[int, Any]:
            reached = shard.advance(until)
            with self.stopwatch("logging"):
                optimum = self.optima[cell.setting, runs]
                return reached, shard.read(optimum, self.callbacks) if reached >= until else None

        def everywhere(action: Callable[..., Any], *arguments: Any) -> list[Any]:
            return self._everywhere(lambda: action(*arguments) if runs else None)  # a small wave leaves some idle

        everywhere(start)
        for round in record.readings:
            self._log(cell, record, round, shard)
        while record.round < horizon:
            point = record.round * points // horizon + 1
            reports = [report for report in everywhere(advance, -(-point * horizon // points)) if report]
            record.round = reports[0][0]
            if reports[0][1] is not None:
                record.add([{name: each[name] for name in each if name not in self.left_out} for _, each in reports])
                self._log(cell, record, record.round, shard)
            self.notify("_on_progress", cell=cell, record=record)
            if self.save and (self.signal or self.checkpoint_due):
                states = everywhere(lambda: _on_cpu(shard.state_dict()) if shard.can_be_saved else None)
                record.states = states if any(states) else []
                self._save(cell, record)
                if self.signal:
                    raise Stopped(self.signal)
        record.end_wave([groups for groups in everywhere(lambda: shard.groups()) if groups is not None])

    def _everywhere(self, action: Callable[[], Any]) -> list[Any]:
        """Each process's result of `action`. They also agree here on failures, signals and the clock."""
        value = failure = None
        try:
            value = action()
        except Exception:
            failure = traceback.format_exc()
        due = time.monotonic() - self.saved_at >= self.config.checkpoint_seconds
        reports = self.processes.gather(_Report(value, failure, max(self.signals, default=0), due))
        for report in reports:
            if report.failure:
                raise CellFailed(report.failure)
        self.signal, self.checkpoint_due = max(report.signal for report in reports), reports[0].checkpoint_due
        return [report.value for report in reports]

    def _log(self, cell: Cell, record: Record, round: int, shard: Shard) -> None:
        """Log a round once every run has passed it, which is in the last wave."""
        if self.processes.rank == 0 and len(record.readings[round]) == self.config.runs:
            with self.stopwatch("logging"):
                metrics = scalars(cell, round, record.figures(round))
                self.notify("on_log", cell=cell, round=round, metrics=metrics, learner=shard.player)

    def _save(self, cell: Cell, record: Record) -> None:
        if save := self.save:
            with self.stopwatch("checkpoints"):
                self.processes.on_first(lambda: save(cell, record))
        self.saved_at = time.monotonic()


def _on_cpu(state: dict[str, Any]) -> dict[str, Any]:
    return map_tensors(torch.Tensor.cpu, dict(state))
