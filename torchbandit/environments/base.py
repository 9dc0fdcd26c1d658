"""What a learner is played against. Only the environment knows the truth."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.core.stream import Stream
from torchbandit.errors import InputError


class Optimum(NamedTuple):
    """OPT over the whole horizon and all arms, and its error; both [runs]."""

    value: Tensor
    error: Tensor


class FixedPolicy(NamedTuple):
    """A total reward [runs], and each arm's chance of being played [runs, arms]. What is left of 1 is the no-op's."""

    value: Tensor
    chances: Tensor


class Environment(Stateful):
    """A function of (seed, run, round): it keeps no state between rounds and never reacts to the learner.

    `__init__` takes settings and sets `problem`; `setup` draws each run's instance from `self.stream`.

    Attributes:
        labels: the true clusters [runs, arms], where there are any.
        capturable: as for a `Part`. In a graph, `round` is a tensor with no axes.
    """

    problem: Problem
    stream: Stream
    labels: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("labels", None)

    def start(self, runs: int = 1, seed: int = 0, first_run: int = 0) -> Self:
        """Draw the instances of runs `first_run` onward. Move to a device after this."""
        self.stream = Stream(seed, runs, first_run).child("environment")
        self.cpu().setup()
        return self

    def setup(self) -> None:
        """Draw each run's instance, into buffers."""

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, Tensor | None]:
        """A block's contexts [runs, rounds, arms or 1, features], and available [runs, rounds, arms] or None."""
        raise NotImplementedError

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        """What `arms` [runs, rounds] yield, given their own `contexts` [runs, rounds, features].

        Returns the outcomes [runs, rounds, 1 + resources] and the expected reward [runs, rounds].
        Entries for a no-op (-1) are ignored.
        """
        raise NotImplementedError

    def optimum(self) -> Optimum:
        """The benchmark that regret is measured from."""
        raise NotImplementedError

    def cumulative_optimum(self, rounds: int, optimum: Optimum | None = None) -> Optimum:
        """The part of OPT that falls in the first `rounds` rounds, which regret curves follow. Here, an even spread.

        `optimum` is what `optimum()` gave, if the caller has it already.
        """
        return Optimum(*(part * self._elapsed(rounds) for part in optimum or self.optimum()))

    def expected_totals(self) -> Tensor | None:
        """What playing each arm in every round would earn and use, or None if that is not known.

        Float64 [runs or 1, stretches, arms, 1 + resources], summed over each stretch of rounds, in the order of play.
        One stretch will do where the rounds are alike. A round in which an arm is unavailable adds nothing.
        """
        return None

    def best_single_arm(self) -> FixedPolicy | None:
        """The arm that earns most when it is played, whenever it is available, until a resource is gone.

        None without `expected_totals`.
        """
        return self._best(single_arm)

    def best_fixed_mix(self) -> FixedPolicy | None:
        """The best chances for the arms and the no-op, the same in every round, that keep the budget in expectation.

        Drawing an unavailable arm is a no-op. None without `expected_totals`.
        """
        return self._best(fixed_mix)

    def _best(self, find: Callable[[Tensor, Tensor], FixedPolicy]) -> FixedPolicy | None:
        if not hasattr(self, "stream"):
            raise InputError("the environment has no instances yet: call its start() first")
        if (totals := self.expected_totals()) is None:
            return None
        problem, runs = self.problem, self.stream.runs
        checks.shape(
            "expected_totals", totals, runs=(runs, 1), stretches=None, arms=problem.arms, outputs=problem.outputs
        )
        checks.magnitude("expected_totals", totals)
        value, chances = (part.to(totals.device) for part in find(totals.cpu().double(), problem.budget))
        return FixedPolicy(value.expand(runs), chances.expand(runs, -1))

    def _elapsed(self, rounds: int) -> float:
        return checks.number("rounds", rounds, most=self.problem.horizon) / self.problem.horizon


def single_arm(totals: Tensor, budget: Tensor) -> FixedPolicy:
    """The arm that earns most if it is played from the first round until a resource is gone.

    Args:
        totals: [runs, stretches, arms, 1 + resources], as `Environment.expected_totals` gives them.
        budget: [resources].
    """
    costs = totals[..., 1:]
    left = budget - (costs.cumsum(1) - costs)  # as each stretch begins
    covered = torch.where(costs > 0, left / costs, (left >= 0).to(left)).clamp(0, 1)
    played = torch.nn.functional.pad(covered, (0, 1), value=1.0).amin(-1)
    value, arm = (played * totals[..., 0]).sum(1).max(-1)
    return FixedPolicy(value, torch.nn.functional.one_hot(arm, totals.shape[2]).to(value))


def fixed_mix(totals: Tensor, budget: Tensor) -> FixedPolicy:
    """The chances, the same in every round, that earn most and keep the budget in expectation. As `single_arm`."""
    from scipy.optimize import linprog  # slow to import

    overall = totals.sum(1)
    # The solver's tolerances are absolute, so rewards are at most 1 and every right-hand side is 1.
    gains = overall[..., 0] / overall[..., 0].abs().amax(-1, keepdim=True).clamp(min=1e-300)
    uses = torch.nn.functional.pad(overall[..., 1:] / budget, (0, 1), value=1.0)
    most = 1 / uses.amax(-1)  # each arm's chance on its own, as its unit
    chances = most * most.new_tensor(
        [
            linprog(-(gain * unit / unit.max()).numpy(), (use.T * unit).numpy(), [1.0] * use.shape[1]).x.tolist()
            for gain, use, unit in zip(gains, uses, most, strict=True)
        ]
    ).clamp(min=0)
    return FixedPolicy((chances * overall[..., 0]).sum(-1), chances)
