"""The loop that plays a learner against an environment."""

from typing import Any

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks, diagnosis
from torchbandit.core.referee import Referee
from torchbandit.core.stateful import Stateful
from torchbandit.environments import Environment
from torchbandit.errors import InputError
from torchbandit.learner import Learner


class Tally(Stateful):
    """Running totals of a simulation, each float64 [runs].

    Attributes:
        reward: the expected reward of the arms played. It has the mean of `realised` without its noise.
        realised: the reward that the learner saw.
        no_ops: rounds in which nothing was played.
    """

    reward: Tensor
    realised: Tensor
    no_ops: Tensor

    def __init__(self, runs: int) -> None:
        super().__init__()
        for name in ("reward", "realised", "no_ops"):
            self.register_buffer(name, torch.zeros(runs, dtype=torch.float64))

    def add(self, arms: Tensor, expected: Tensor, realised: Tensor) -> None:
        """Count a block; each argument is [runs, rounds]."""
        skipped = arms < 0
        self.reward.add_(expected.masked_fill(skipped, 0).sum(1))
        self.realised.add_(realised.masked_fill(skipped, 0).sum(1))
        self.no_ops.add_(skipped.sum(1))


def play_block(learner: Learner | Referee, environment: Environment, tally: Tally, block: int | None = None) -> None:
    """Play `block` rounds, or as many as the learner suggests.

    Values are checked in the first block only, so that the later ones never make a GPU wait. On a CPU the scores
    are always checked.
    """
    round = learner.round
    rounds = min(block or learner.next_block(), environment.problem.horizon - round)
    if block:
        sizes = {"arms": environment.problem.arms, "features": environment.problem.features}
        limits.check_product("the contexts", limits.SIMULATED_VALUES, runs=learner.runs, block=rounds, **sizes)
    decision = learner.act(*environment.contexts(round, rounds), check=round == 0)
    if decision.scores.is_cpu and diagnosis.has_nan(decision.scores):
        raise InputError(f"a score is NaN from round {round}: a part gave NaN, or the environment did")
    outcomes, expected = environment.outcomes(round, decision.arms, decision.contexts)
    learner.observe(decision, outcomes[..., 0], outcomes[..., 1:], check=round == 0)
    tally.add(decision.arms, expected, outcomes[..., 0])


def simulate(learner: Any, environment: Environment, block: int | None = None) -> Tally:
    """Play to the horizon. `block=1` is the paper's protocol; the default decides many rounds at once.

    `learner` is a `Learner`, or any object with `act` and `observe`, which is then held to a ledger of its own.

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
    tally = Tally(learner.runs).to(learner.device)
    while learner.round < environment.problem.horizon:
        play_block(learner, environment, tally, block)
    return tally
