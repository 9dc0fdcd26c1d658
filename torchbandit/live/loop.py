"""A deployment's charts, for a loop of your own around a `Learner`."""

import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbandit import inputs
from torchbandit.arguments import distinct
from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.decision import Decision
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.live.choice import REASONS, no_op_reasons
from torchbandit.live.monitor import Activity, Reading, Watcher


class Monitor:
    """Passes `act` and `observe` on to a learner, draws a deployment's charts, and warns if a budget will not last.

    Figures are means over the learner's runs, and cluster sizes are those of the first run.

    Args:
        log_dir: a folder for TensorBoard.
        arms, resources: their names in the charts; their numbers if not given.

    Example:
        >>> import tempfile
        >>> learner = tb.Learner(tb.Problem(arms=3, features=2, horizon=100, budget=50))
        >>> monitor = tb.live.Monitor(learner, log_dir=tempfile.mkdtemp(), resources=["usd"])
        >>> decision = monitor.act(torch.rand(1, 1, 3, 2))
        >>> monitor.observe(decision, rewards=[[1.0]], consumption=[[[0.5]]])
    """

    def __init__(
        self, learner: Learner, log_dir: Any, *, arms: Sequence[str] = (), resources: Sequence[str] = ()
    ) -> None:
        if not isinstance(learner, Learner):
            raise InputError(f"learner must be a torchbandit.Learner, got a {type(learner).__name__}")
        self._learner, self._arms, self._resources = learner, distinct("arms", arms), distinct("resources", resources)
        for argument, names in (("arms", self._arms), ("resources", self._resources)):
            if names and len(names) != (count := getattr(learner.problem, argument)):
                raise InputError(f"{argument} has {len(names)} names, and the learner has {count}")
        self._watcher, self._tally = Watcher(log_dir), Activity(learner.round, time.time())

    def act(self, contexts: Any, available: Any = None, *, max_consumption: Any = None, check: bool = True) -> Decision:
        """As `Learner.act`."""
        learner, problem = self._learner, self._learner.problem
        contexts, available = inputs.contexts(problem, learner.runs, learner.device, contexts, available, False)
        bounds = inputs.bounds(problem, contexts, max_consumption, check)
        balance = learner.balance().under(bounds)
        decision = learner.act(contexts, available, max_consumption=max_consumption, check=check)
        self._count(decision, available, balance)
        if self._tally.is_full(learner.round, now := time.time()):
            self._watcher.show(self._tally, self._reading(), now)
            self._tally = self._tally.successor(learner.round, now)
        return decision

    def observe(self, decision: Decision, rewards: Any = None, consumption: Any = None, *, check: bool = True) -> None:
        """As `Learner.observe`."""
        self._learner.observe(decision, rewards, consumption, check=check)
        if rewards is not None:
            earned = checks.tensor("rewards", rewards, decision.arms.device)[decision.arms >= 0].double()
            self._tally.earn(earned.sum().item() / self._learner.runs, len(earned) / self._learner.runs)

    def _count(self, decision: Decision, available: Tensor | None, balance: Balance) -> None:
        learner, arms = self._learner, decision.arms
        counted = [(_named(self._arms, learner.problem.arms), arms[arms >= 0], True)]
        if (arms < 0).any():
            fits = balance.affordable(arms), balance.released().affordable()
            reasons = no_op_reasons(decision.scores, available, *fits, learner.explorer.no_op_score)
            counted.append((list(REASONS), reasons[arms < 0], False))
        for names, codes, played in counted:
            for name, times in zip(names, torch.bincount(codes).tolist(), strict=False):
                self._tally.count(name, played, times / learner.runs)

    def _reading(self) -> Reading:
        learner, ledger = self._learner, self._learner.ledger

        def named(amounts: Tensor) -> dict[str, float]:
            return dict(zip(_named(self._resources, len(amounts)), amounts.tolist(), strict=True))

        return Reading(
            decisions=learner.round,
            period=ledger.period_start,
            gone=learner.round - ledger.period_start,
            to_come=ledger.horizon - learner.round,
            budget=named(ledger.budget),
            spent=named(ledger.spent.mean(0)),
            reserved=named(ledger.reserved.mean(0)),
            largest=named(learner.balance().bounds.amax(1)),
            prices=named(learner.prices.mean(0)),
            pending=sum(int((each.arms >= 0).sum()) for each in learner.pending.decisions.values()) / learner.runs,
            labels=dict(zip(_named(self._arms, learner.problem.arms), learner.labels[0].tolist(), strict=True)),
        )


def _named(names: list[str], count: int) -> list[str]:
    return [*names, *map(str, range(len(names), count))]
