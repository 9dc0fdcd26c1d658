"""A user's own parts and environment, and a small experiment to put them in."""

import os
import signal
from pathlib import Path

import torch

from torchbandit import Problem, oracles
from torchbandit.environments import Environment, Optimum

ROOT = Path(__file__).parents[2]
TINY = {"arms": 6, "clusters": 2, "features": 2, "resources": 2, "horizon": 96, "budget_rate": 0.25, "dtype": "float64"}
QUICK = {"clusterer": "OnePerArm", "estimator": "ClusterRidge", "block": 4}
TABLES = ("results.csv", "curves.csv", "groups.csv", "comparison.csv")


def tiny(**changes):
    return {"environment": TINY, "runs": 3, "log_points": 8, "learners": {"quick": QUICK}} | changes


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def draw_roughly(monkeypatch):
    """For a test of a report's text. Every figure is still drawn, but once, small, and with no search for a layout."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def roughly(figure, path, **_):
        return save(figure, path, dpi=20) if path.suffix == ".png" else save(Figure(), path)

    monkeypatch.setattr(Figure, "savefig", roughly)
    monkeypatch.setattr(Figure, "get_layout_engine", lambda figure: None)


class Fragile(oracles.Thompson):
    """From the round MISHAP_ROUND on, in the process MISHAP_RANK, it raises or sends itself the signal MISHAP."""

    def forward(self, *arguments):
        thompson = super().forward(*arguments)

        def score(contexts, round):
            here = os.environ.get("LOCAL_RANK", "0") == os.environ.get("MISHAP_RANK", "0")
            if here and round >= int(os.environ.get("MISHAP_ROUND", 50)) and (mishap := os.environ.pop("MISHAP", "")):
                if mishap == "raise":
                    raise ZeroDivisionError("a mishap")
                os.kill(os.getpid(), int(mishap))
            return thompson(contexts, round)

        return score


class Flat(Environment):
    """Every play earns 2 and uses 1, so a budget of B buys exactly 2 B."""

    resource_names = ("fuel",)

    def __init__(self, budget: float = 10.0):
        super().__init__()
        self.problem = Problem(arms=2, features=1, horizon=40, budget=budget)

    def contexts(self, round, rounds):
        return torch.ones(self.stream.runs, rounds, 1, 1), None

    def outcomes(self, round, arms, contexts):
        outcomes = torch.tensor([2.0, 1.0]).expand(*arms.shape, 2)
        return outcomes, outcomes[..., 0]

    def optimum(self):
        value = 2 * self.problem.budget.expand(self.stream.runs)
        return Optimum(value, 0 * value)


class Watcher:
    """Notes the cells that start, and presses Ctrl-C at the nth point logged."""

    def __init__(self, stop_at=None):
        self.started, self.left = [], stop_at

    def on_cell_start(self, cell):
        self.started.append(cell.name)

    def on_log(self):
        self.left = self.left and self.left - 1
        if self.left == 0:
            self.left = None
            signal.raise_signal(signal.SIGINT)
