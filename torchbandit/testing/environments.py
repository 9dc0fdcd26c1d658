"""The contract of an environment."""

from copy import deepcopy

import torch
from torch import Tensor

from torchbandit import inputs
from torchbandit.core.decision import of_arms
from torchbandit.environments import Environment


def check_environment(environment: Environment) -> None:
    """Raise `AssertionError` naming the first promise that the environment's first rounds break.

    - Contexts, outcomes and the optimum are finite and have their shapes.
    - Consumption lies between 0 and the problem's `max_consumption`.
    - What a run meets does not depend on the runs beside it, or on how rounds are cut into blocks.
    """
    batch, alone = deepcopy(environment).start(runs=3), deepcopy(environment).start(runs=1, first_run=2)
    rounds = min(environment.problem.horizon, 40)
    whole = _sample(batch, 0, rounds)
    if not torch.allclose(whole[2:], _sample(alone, 0, rounds)):
        raise AssertionError("a run differs alone and in a batch: draw from self.stream")
    if not torch.allclose(whole[:, rounds // 2 :], _sample(batch, rounds // 2, rounds - rounds // 2)):
        raise AssertionError("a round differs with the block that it is in: draw with start=round")
    if any(part.shape != (3,) or not part.isfinite().all() for part in batch.optimum()):
        raise AssertionError("the optimum and its error must be finite, with shape [runs]")


def _sample(environment: Environment, round: int, rounds: int) -> Tensor:
    """The contexts and outcomes of playing the arms in turn, [runs, rounds, features + outputs + 1]."""
    problem, runs = environment.problem, environment.stream.runs
    arms = (torch.arange(round, round + rounds) % problem.arms).expand(runs, -1)
    try:
        contexts, _ = inputs.contexts(problem, runs, arms.device, *environment.contexts(round, rounds), check=True)
        played = of_arms(contexts, arms)
        outcomes, expected = environment.outcomes(round, arms, played)
        inputs.outcomes(problem.outputs, arms, outcomes[..., 0], outcomes[..., 1:], check=True)
    except ValueError as error:
        raise AssertionError(str(error)) from error
    if (outcomes[..., 1:] > problem.max_consumption[arms].to(outcomes.dtype)).any():
        raise AssertionError("a play uses more than max_consumption, so the budget could be overspent")
    if expected.shape != arms.shape:
        raise AssertionError(f"the expected reward must be [runs, rounds], got {list(expected.shape)}")
    return torch.cat([played, outcomes, expected.unsqueeze(-1)], -1)
