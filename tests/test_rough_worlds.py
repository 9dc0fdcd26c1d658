"""The worlds of the benchmark that judges the default away from the simulator."""

import pytest
import torch

from benchmarks.rough import Rough


def uniform_play(world, runs=16):
    """The outcomes [runs, rounds, 2] and the chances of a reward."""
    horizon = world.start(runs).problem.horizon
    arms = torch.randint(world.problem.arms, (runs, horizon), generator=torch.Generator().manual_seed(0))
    return world.outcomes(0, arms, world.contexts(0, horizon)[0][:, :, 0])


def test_a_number_names_one_world():
    first, again, other = (uniform_play(Rough(number, horizon=200))[0] for number in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("number", range(1000, 1008))
def test_rewards_follow_their_chances_and_the_budget_binds(number):
    outcomes, chances = uniform_play(world := Rough(number))
    rewards, costs = outcomes.unbind(-1)
    assert rewards.relu().mean() == pytest.approx(chances.mean().item(), abs=0.01)
    assert (rewards < 0).any() == world.traits.outliers
    assert costs.max() <= world.problem.max_consumption.min()
    assert costs.sum(1).mean() > world.problem.budget
