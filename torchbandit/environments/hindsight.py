"""The best policies that ignore contexts, chosen after the fact: what a learner has to beat."""

from typing import NamedTuple

import torch
from torch import Tensor


class FixedPolicy(NamedTuple):
    """A total reward [runs], and each arm's chance of being played [runs, arms]. What is left of 1 is the no-op's."""

    value: Tensor
    chances: Tensor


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
