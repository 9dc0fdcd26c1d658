"""What is known of a cell so far. Saved, it is the cell's checkpoint."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass
class Record:
    """Grows wave by wave.

    Attributes:
        columns: the names of the figures.
        readings: at each logged round, the figures of the runs that have passed it, [runs, columns].
        groups: for each finished wave, its last labels beside the true ones or -1, [runs, arms, 2].
        finished: how many runs have reached the horizon.
        layout: where each process's runs start in the wave under way, and where the last ones end.
        round: how far that wave has come.
        states: each process's shard at that round.
        seconds: the first process's time, by activity.
    """

    columns: list[str] = field(default_factory=list)
    readings: dict[int, Tensor] = field(default_factory=dict)
    groups: list[Tensor] = field(default_factory=list)
    finished: int = 0
    layout: list[int] = field(default_factory=list)
    round: int = 0
    states: list[Any] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    def begin_wave(self, layout: list[int]) -> None:
        """Keep the wave under way if it was saved and is cut in the same places, and else begin it again."""
        if layout != self.layout or not self.states:
            self.layout, self.round, self.states = layout, 0, []
            self.readings = {round: rows[: self.finished] for round, rows in self.readings.items()}

    def add(self, shards: list[dict[str, Tensor]]) -> None:
        """Take each process's figures at the present round. A figure is NaN wherever it was not given."""
        if new := [name for name in dict.fromkeys(chain(*shards)) if name not in self.columns]:
            self.columns = self.columns + new
            self.readings = {round: pad(rows, (0, len(new)), value=torch.nan) for round, rows in self.readings.items()}
        rows = [self.readings[self.round]] if self.round in self.readings else []
        for figures in shards:
            missing = torch.full_like(figures["reward"], torch.nan)
            rows.append(torch.stack([figures.get(name, missing) for name in self.columns], 1))
        self.readings[self.round] = torch.cat(rows)

    def end_wave(self, groups: list[Tensor]) -> None:
        self.groups.append(torch.cat(groups))
        self.finished, self.states = self.layout[-1], []

    def figures(self, round: int) -> dict[str, Any]:
        """Arrays [runs] by name."""
        return dict(zip(self.columns, self.readings[round].numpy().T, strict=True))
