"""The loop that plays a learner against an environment."""

from typing import Any

import torch

from torchbandit import diagnosis, limits
from torchbandit.core import checks
from torchbandit.core.graphs import Graphs
from torchbandit.environments import Environment
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.referee import Referee
from torchbandit.replaying import Replayer
from torchbandit.tally import Tally


class Simulation:
    """A learner in an environment. On a GPU it replays what it can as graphs.

    Args:
        block: the rounds to decide at once, each block being learned from before the next. If None, the learner's
            `next_block` and its schedule decide.
    """

    def __init__(
        self, learner: Learner | Referee, environment: Environment, block: int | None = None, *, eager: bool = False
    ) -> None:
        self.learner, self.environment, self.block = learner, environment, block
        self.tally = Tally(learner.runs).to(learner.device)
        self.replayer: Replayer | None = None
        self._replays = not eager and isinstance(learner, Learner) and Graphs.work_on(learner.device)
        self._captured_for: list[Any] = []

    def next_block(self) -> int:
        return min(self.block or self.learner.next_block(), self.environment.problem.horizon - self.learner.round)

    def play_block(self, shown: Any = None) -> None:
        """Values are checked in the first block only, so that no later one makes a GPU wait. A CPU checks all scores.

        `shown` may stand in for the environment where its methods are called one by one.
        """
        learner, environment = self.learner, shown or self.environment
        round, rounds = learner.round, self.next_block()
        if self.block:
            sizes = {"arms": environment.problem.arms, "features": environment.problem.features}
            limits.check_product("the contexts", limits.SIMULATED_VALUES, runs=learner.runs, block=rounds, **sizes)
        if self._replays and (replayer := self._replayer()) and replayer.is_ready:
            replayer.play_block(rounds, learn_at_once=bool(self.block))
            return
        decision = learner.act(*environment.contexts(round, rounds), check=round == 0)
        if decision.scores.is_cpu and diagnosis.has_nan(decision.scores):
            raise InputError(f"a score is NaN from round {round}: a part gave NaN, or the environment did")
        outcomes, expected = environment.outcomes(round, decision.arms, decision.contexts)
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:], check=round == 0)
        if self.block and isinstance(learner, Learner):
            learner.learn()
        self.tally.count(decision.arms, outcomes, expected, decision.prices, learner.ledger.reservations)

    def _replayer(self) -> Replayer | None:
        """A new one once the learner has another problem or another part, which no graph would notice."""
        learner = self.learner
        assert isinstance(learner, Learner)
        now = [learner.problem, *learner.parts().values()]
        if list(map(id, now)) != list(map(id, self._captured_for)):
            self.replayer, self._captured_for = Replayer.of(learner, self.environment, self.tally), now
        return self.replayer


def simulate(learner: Any, environment: Environment, block: int | None = None, *, eager: bool = False) -> Tally:
    """Play to the horizon. `block=1` is the paper's protocol; the default decides many rounds at once.

    `learner` is a `Learner`, or any object with `act` and `observe`, which is then held to a ledger of its own.
    A given `block` is learned from before the next is decided. On a GPU, steps are replayed as graphs unless `eager`.

    Example:
        >>> environment = tb.environments.Synthetic(arms=10, horizon=500).start(runs=2, seed=0)
        >>> tally = tb.simulate(tb.Learner(environment.problem, runs=2), environment)
        >>> (tally.reward / environment.optimum().value > 0.7).tolist()
        [True, True]
    """
    if not hasattr(environment, "stream"):
        raise InputError(
            f"the environment has no instances yet: call its start(runs={getattr(learner, 'runs', 1)}) first"
        )
    if not isinstance(learner, Learner):
        device = torch.device(getattr(learner, "device", environment.stream.device))
        learner = Referee(learner, environment.problem, environment.stream.runs, device)
    block = None if block is None else checks.whole("block", block)
    environment.to(learner.device)
    simulation = Simulation(learner, environment, block, eager=eager)
    while learner.round < environment.problem.horizon:
        simulation.play_block()
    simulation.tally.check(learner.round)
    return simulation.tally
