"""The table of the best fixed policies in hindsight, which stand beside the learners."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from torch import Tensor

from torchbandit.core.draws import all_seeded
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.record import Record
from torchbandit.experiments.planning.cells import Cell

FILE = "hindsight.csv"
_RUNS_AT_ONCE = 16
_COLUMNS = ["learner", "setting", "run", "reward", "optimum", "regret", "share_of_optimum", "arm"]


def table(finished: Mapping[Cell, Record], seed: int) -> pd.DataFrame:
    """A row per policy, setting and run, for the environments that can give them. It starts those anew."""
    rows = []
    for cell, record in {cell.setting: (cell, record) for cell, record in finished.items()}.values():
        environment = cell.environment
        if environment.expected_totals() is None:
            continue
        optima = record.figures(environment.problem.horizon)["optimum"].tolist()
        for first in range(0, len(optima), _RUNS_AT_ONCE):
            with all_seeded(seed, first):
                environment.start(min(_RUNS_AT_ONCE, len(optima) - first), seed, first)
            found = {"best single arm": environment.best_single_arm(), "best fixed mix": environment.best_fixed_mix()}
            for name, policy in found.items():
                for run, (value, chances) in enumerate(zip(*policy or (), strict=True), first):
                    reward, best, arms = value.item(), optima[run], _described(chances, cell.arms)
                    share = reward / best if best > 0 else float("nan")
                    rows.append((name, cell.setting, run, reward, best, best - reward, share, arms))
    return pd.DataFrame(rows, columns=_COLUMNS)


def read(folder: Path) -> pd.DataFrame | None:
    """The folder's table, if it has one."""
    return tables.read(folder / FILE, *_COLUMNS) if (folder / FILE).exists() else None


def _described(chances: Tensor, arms: list[str]) -> str:
    """Such as "large", or "small 62.5%, large 20.0%"."""
    played = [arm for arm in chances.argsort(descending=True, stable=True).tolist() if chances[arm] > 0]
    return ", ".join(arms[arm] + f" {chances[arm]:.1%}" * bool(chances[arm] < 1 - 1e-9) for arm in played)
