"""The two pricers that aim to spend evenly."""

from collections import deque
from dataclasses import replace

import pytest
import torch

import torchbandit as tb
from tests.parts import scoring
from torchbandit.core.feedback import Plays
from torchbandit.core.stream import Stream
from torchbandit.ledger import Ledger
from torchbandit.pricers import Paced, Solved

both = pytest.mark.parametrize("pricer", [Paced, Solved])
ONE = torch.ones(1, 1, 1, 1)


def market(pricer, delay=0, block=1, lost=0.0):
    """One arm earns x ~ U(0, 1) at a cost of 1. A quarter of the rounds is affordable, so the price should be 0.75."""
    torch.manual_seed(0)
    problem = tb.Problem(arms=1, features=2, horizon=2000, budget=500)
    learner, waiting = tb.baselines.true_parameters(problem, [[[[1.0, 0], [0, 1]]]], runs=4, pricer=pricer()), deque()
    prices, earned = [], 0
    while learner.round < problem.horizon:
        decision = learner.act(torch.stack([torch.rand(4, block, 1), torch.ones(4, block, 1)], -1))
        earned += (decision.contexts[..., 0] * (decision.arms >= 0)).sum(1)
        prices.append(decision.prices)
        waiting.append(decision)
        if len(waiting) > delay:
            late = waiting.popleft()
            if torch.rand(()) < lost:
                learner.close(late, late.contexts[..., 1:])
            else:
                learner.observe(late, late.contexts[..., 0], late.contexts[..., 1:])
    return torch.cat(prices, 1)[:, len(prices) // 2 : -len(prices) // 10], earned / (500 * 0.875)


@both
@pytest.mark.parametrize("feedback", [{}, {"delay": 25}, {"block": 25}, {"lost": 0.9}])
def test_the_price_settles_at_the_optimum(pricer, feedback):
    prices, share = market(pricer, **feedback)
    assert prices.mean() == pytest.approx(0.75, abs=0.04)
    assert prices.std() < 0.04
    assert share.mean() > 0.95  # with a delay, the 25 plays before any feedback lose `Paced` 0.02


@both
def test_a_budget_that_does_not_bind_has_no_price(pricer):
    environment = tb.environments.Synthetic(5, horizon=500, budget_rate=1).start(2)
    learner = tb.baselines.true_parameters(environment.problem, environment.coefficients, runs=2, pricer=pricer())
    tb.simulate(learner, environment)
    assert (learner.prices == 0).all()


@both
def test_many_resources_do_not_oscillate(pricer):
    environment = tb.environments.Synthetic(clusters=2, resources=6, horizon=8000).start(runs=4, seed=7)
    learner = tb.baselines.true_parameters(environment.problem, environment.coefficients, runs=4, pricer=pricer())
    assert (tb.simulate(learner, environment).reward / environment.optimum().value).mean() > 0.99


def fixed_arms(rewards, costs, pace, true_costs=None, bound=None, block=20, **parts):
    """The arms played, by a learner that is told `rewards` and `costs`, and its final spending."""
    rewards, true_costs = torch.tensor(rewards), torch.tensor(true_costs or costs)
    problem = tb.Problem(len(costs), 1, 1000, pace * 1000, bound or true_costs[:, None])
    told = torch.stack([rewards, torch.tensor(costs)], -1)[None, ..., None]
    learner, played = tb.baselines.true_parameters(problem, told, **parts), []
    while learner.round < 1000:
        decision = learner.act(ONE.expand(1, block, 1, 1))
        learner.observe(decision, rewards[decision.arms], true_costs[decision.arms, None])
        played.append(decision.arms[0])
    return torch.cat(played), learner.spent.item()


def test_solved_prices_mix_a_cheap_and_a_dear_arm_from_the_start():
    """A pace of 0.101 buys the dear arm in a tenth of the rounds."""
    arms, _ = fixed_arms([0.5, 0.9], [0.001, 1.001], pace=0.101)
    assert (arms >= 0).all()
    assert (arms == 1).view(5, -1).sum(1).tolist() == pytest.approx([20] * 5, abs=5)


def test_solved_prices_correct_an_estimate_that_is_half_the_cost():
    """A pace of 0.2 buys a fifth of the rounds. Believing the estimate would buy 180 of the first half's, not 100."""
    arms, _ = fixed_arms([1.0], [0.5], pace=0.2, true_costs=[1.0])
    assert (arms[:500] == 0).sum() < 135


def test_solved_prices_leave_room_for_the_last_bound():
    """A play costs 1 and holds 30, so only 170 of the budget of 200 can be spent. They should last."""
    arms, spent = fixed_arms([1.0], [1.0], pace=0.2, bound=30.0, block=1)
    assert spent > 165
    assert (arms == 0).nonzero().max() > 960


def test_a_budget_that_buys_one_round_in_200_is_spread_out():
    """The latest contexts cannot show so low a rate, so the price alone would spend all or nothing."""
    learner = tb.Learner(tb.Problem(3, 2, 10_000, 50, 1.0), runs=4)
    world, played = torch.Generator().manual_seed(0), []
    while left := 10_000 - learner.round:
        decision = learner.act(torch.rand(4, min(learner.next_block(), left), 1, 2, generator=world))
        learner.observe(decision, decision.contexts[..., 0], torch.ones_like(decision.contexts[..., :1]))
        played.append(decision.arms >= 0)
    fifths = torch.cat(played, 1).view(4, 5, -1).sum(-1).double().mean(0)
    assert fifths[1:].tolist() == pytest.approx([(50 - fifths[0].item()) / 4] * 4, abs=2)


def test_with_no_round_to_skip_equal_rewards_go_to_the_cheap_arm():
    arms, _ = fixed_arms([5.0, 5.0], [0.1, 1.0], pace=0.2, explorer=tb.explorers.LightStart(no_op=False))
    assert (arms[:960] == 0).double().mean() > 0.85


def test_a_bonus_on_costs_does_not_drive_the_price_up_without_end():
    environment = tb.environments.Synthetic(6, horizon=200).start(2)
    learner = tb.Learner(environment.problem, 2, oracle=tb.oracles.Ellipsoid())
    assert (tb.simulate(learner, environment).reward > 0).all()
    assert learner.prices.max() < 1e5


def test_an_oracle_that_expects_no_cost_keeps_its_scores():
    class Stubborn(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: scoring(self, contexts[..., 0])

    environment = tb.environments.Synthetic(4, horizon=200).start(1)
    learner = tb.Learner(environment.problem, oracle=Stubborn())
    for round in range(0, 60, 10):
        decision = learner.act(contexts := environment.contexts(round, 10)[0])
        learner.observe(decision, torch.ones(1, 10), torch.ones(1, 10, 3) / 2)
        assert torch.equal(decision.scores, contexts[..., 0])


def test_contexts_may_change_their_shape_and_type_and_arms_may_be_added():
    learner = tb.Learner(problem := tb.Problem(3, 2, 200, 20))
    for columns, dtype, arms in [(1, torch.float32, 3), (3, torch.float64, 3), (1, torch.float32, 4)]:
        learner.revise(tb.Problem(arms, 2, problem.horizon, problem.budget))
        for _ in range(4):
            decision = learner.act(torch.rand(1, 5, columns, 2, dtype=dtype))
            learner.observe(decision, torch.ones(1, 5), torch.full((1, 5, 1), 0.5))
        assert decision.scores.shape == (1, 5, arms)
        assert learner.prices > 1


def paced_step(earlier=0, unsettled=0, revised=False):
    """How far one play that costs 1, at a pace of 0.5, moves `Paced`'s level after `earlier` rounds."""
    problem = tb.Problem(1, 1, 10**6, 0.5e6)
    pricer, ledger = Paced().bind(problem, Stream()), Ledger(problem, 1)
    pricer.rounds, ledger.unsettled, before = pricer.rounds + earlier, unsettled, pricer.levels.item()
    if revised:
        pricer.revise(replace(problem, horizon=2 * 10**6))
    pricer.update(Plays(torch.zeros(1, 1, dtype=torch.long), ONE[0], torch.ones(1, 1, 2).double()), ledger.balance())
    return pricer.levels.item() - before


def test_paced_steps_are_three_times_as_long_while_most_of_the_past_is_unanswered():
    assert paced_step(earlier=9, unsettled=99) == pytest.approx(0.5 * 3 * 0.17 / 100)


def test_paced_steps_are_long_again_after_the_target_moves():
    assert paced_step(earlier=9989) == pytest.approx(0.5 * 0.5 / 100)
    assert paced_step(earlier=9989, revised=True) == pytest.approx(0.5 * 0.5 / 111**0.5)
