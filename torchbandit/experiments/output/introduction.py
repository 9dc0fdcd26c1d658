"""What the commands print before an experiment begins."""

from collections.abc import Sequence

from torchbandit.experiments.output.listener import Listener
from torchbandit.experiments.planning.cells import Cell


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
