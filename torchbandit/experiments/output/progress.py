"""The progress bar."""

from collections.abc import Sequence

from tqdm import tqdm

from torchbandit.experiments.output.listener import Listener
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning.cells import Cell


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
