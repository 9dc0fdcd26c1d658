"""The runs of a cell that one process plays at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchbandit.core.devices import clock
from torchbandit.core.draws import all_seeded
from torchbandit.core.stateful import Stateful
from torchbandit.environments import Environment, Optimum
from torchbandit.experiments.output import metrics
from torchbandit.experiments.output.metrics import describe_clusters
from torchbandit.experiments.planning.cells import Cell
from torchbandit.learner import Learner
from torchbandit.simulation import Simulation

_BLOCKS_AT_ONCE = 64  # so that a signal or a due checkpoint never waits long


class Stopwatch:
    """Seconds by activity, the work of `device` included. An activity inside another is not counted twice."""

    def __init__(self, seconds: dict[str, float], device: str | torch.device = "cpu") -> None:
        self.seconds, self.device = seconds, torch.device(device)

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        start, counted = clock(self.device), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[activity] = self.seconds.get(activity, 0.0) + clock(self.device) - start - inner


class Shard(Stateful):
    """A learner, its environment and their tally. Its `state_dict` is all that a resumed run needs.

    A run is over from the first reading at which its budget covers no arm. Its prices and labels are reported
    as they were then, and once every run is over the remaining rounds are counted as no-ops without being played.
    At the horizon, a price is the mean that a unit was charged.
    """

    over: Tensor
    prices: Tensor
    labels: Tensor

    def __init__(self, cell: Cell, runs: range, seed: int, device: torch.device, stopwatch: Stopwatch) -> None:
        super().__init__()
        self.cell, self.runs, self.seed, self.stopwatch = cell, runs, seed, stopwatch
        self.learner = cell.start(runs, seed, device)
        self.simulation = Simulation(self.learner, cell.environment, cell.block)
        self.tally = self.simulation.tally
        self.register_buffer("over", torch.zeros(len(runs), 1, dtype=torch.bool))
        self.register_buffer("prices", self.learner.prices.cpu())
        self.register_buffer("labels", self.learner.labels.cpu().clone())
        self._clusters: tuple[Tensor, dict[str, Tensor]] | None = None

    def advance(self, until: int) -> int:
        """Play whole blocks toward the round `until`, and read no value. Gives the round reached."""
        learner, simulation = self.learner, self.simulation
        environment = _Timed(self.cell.environment, self.stopwatch)
        # Only code from outside draws from the global generators. A seed for each block keeps logging out of it.
        from_outside = not isinstance(learner, Learner) or any(
            part.stochastic is None for part in learner.parts().values()
        )
        with self.stopwatch("learner"):
            for _ in range(_BLOCKS_AT_ONCE):
                if learner.round >= until:
                    break
                if self.over.all():
                    learner.ledger.skip(rounds := simulation.next_block())
                    self.tally.no_ops.add_(rounds)
                else:
                    with all_seeded(self.seed, self.runs.start, learner.round) if from_outside else nullcontext():
                        simulation.play_block(environment)
        return learner.round

    def read(self, optimum: Optimum, callbacks: Sequence[Any] = ()) -> dict[str, Tensor]:
        """Every figure as it stands, each float64 [runs] on the CPU. `optimum` is for the whole horizon."""
        learner, tally = self.learner, self.tally
        self.prices = torch.where(self.over, self.prices, learner.prices.cpu())
        self.labels = torch.where(self.over, self.labels, learner.labels.cpu())
        self.over = ~learner.ledger.balance().affordable().any(-1).cpu()

        value, error = (part.cpu() for part in self.cell.environment.cumulative_optimum(learner.round, optimum))
        reward, spent = tally.reward.cpu(), learner.spent.cpu()
        tally.check(learner.round)
        if learner.round == learner.problem.horizon:  # no round is left to price, and the last few say little
            paid = (tally.billed / tally.used).cpu()
            self.prices = torch.where(paid.isfinite(), paid, self.prices)
        figures = {
            "reward": reward,
            "optimum": value,
            "regret": value - reward,
            "share_of_optimum": torch.where(value > 0, reward / value, torch.nan),
            "realised_reward": tally.realised.cpu(),
            "optimum_error": error,
            "no_op_rate": tally.no_ops.cpu() / learner.round,
        }
        by_resource = {"spent": spent, "budget": learner.problem.budget, "price": self.prices}
        for kind, amounts in by_resource.items():
            columns = amounts.expand_as(self.prices).T
            figures |= {f"{kind}_{name}": column for name, column in zip(self.cell.resources, columns, strict=True)}
        if self._clusters is None or not torch.equal(self._clusters[0], self.labels):
            self._clusters = self.labels, describe_clusters(self.labels, self.truth)
        own = metrics.measure(self.player, callbacks, len(self.runs), cell=self.cell, round=learner.round)
        return {name: values.double() for name, values in (figures | self._clusters[1] | own).items()}

    def groups(self) -> Tensor:
        """The last labels beside the true ones or -1, [runs, arms, 2]."""
        truth = self.truth
        return torch.stack([self.labels, torch.full_like(self.labels, -1) if truth is None else truth], -1)

    @property
    def can_be_saved(self) -> bool:
        """An agent from outside cannot be, so its wave starts over when an experiment is resumed."""
        return isinstance(self.learner, Learner)

    @property
    def player(self) -> Any:
        """What the config's builder returned."""
        return self.learner if isinstance(self.learner, Learner) else self.learner.agent

    @property
    def truth(self) -> Tensor | None:
        labels = self.cell.environment.labels
        return None if labels is None else labels.cpu().expand_as(self.labels)

    def get_extra_state(self) -> dict[str, Any]:
        return {}


class _Timed:
    """An environment whose time is kept apart from the learner's."""

    def __init__(self, environment: Environment, stopwatch: Stopwatch) -> None:
        self.environment, self.stopwatch = environment, stopwatch

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.environment, name)
        return self.stopwatch("environment")(found) if callable(found) else found
