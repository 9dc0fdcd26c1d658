"""A reward and each cost as separate feedback, a call's own bounds, and problems with no budget."""

import itertools
import random

import pytest
import torch

import torchbandit as tb
from torchbandit.environments import Synthetic

EVERY_ROUND = {"explorer": tb.explorers.LightStart(1, no_op=False), "schedule": tb.schedules.Geometric(longest_wait=1)}
ONE = torch.ones(1, 1, 1, 1)


def give(learner, decision, outcomes, outcome):
    if outcome:
        learner.observe(decision, consumption={outcome - 1: outcomes[..., outcome]})
    else:
        learner.observe(decision, rewards=outcomes[..., 0])


@pytest.fixture(scope="module")
def told_at_once():
    """A world, each block's arms from a learner that gets its feedback whole, and that learner's last prices."""
    world = Synthetic(6, 2, 3, 2, horizon=100, dtype="float64").start(2)
    learner, arms = tb.Learner(world.problem, 2), {}
    for round in range(0, 100, 5):
        decision = learner.act(world.contexts(round, 5)[0])
        outcomes = world.outcomes(round, decision.arms, decision.contexts)[0]
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
        arms[round] = decision.arms
    return world, arms, learner.prices


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_pieces_that_come_together_count_as_a_whole(order, told_at_once):
    world, arms, prices = told_at_once
    learner = tb.Learner(world.problem, 2)
    for round in arms:
        decision = learner.act(world.contexts(round, 5)[0])
        assert torch.equal(decision.arms, arms[round])
        outcomes = world.outcomes(round, decision.arms, decision.contexts)[0]
        for outcome in order:
            give(learner, decision, outcomes, outcome)
    assert torch.equal(learner.prices, prices)


@pytest.mark.parametrize(
    "estimator", ["Hierarchical", "ShrunkToCluster", "ClusterRidge", "WithoutFeatures", "Logistic", "Neural"]
)
@pytest.mark.parametrize("told", [0, 1])
def test_an_outcome_is_learned_though_the_other_never_comes(estimator, told):
    problem = tb.Problem(1, 1, 1000, budget=1000)
    learner = tb.Learner(problem, estimator=getattr(tb.estimators, estimator)(), **EVERY_ROUND)
    for _ in range(12):
        give(learner, learner.act(torch.ones(1, 5, 1, 1)), torch.full((1, 5, 2), 0.75), told)
    learner.act(ONE)
    assert learner.estimator().expected(ONE).flatten()[told].item() == pytest.approx(0.75, abs=0.03)


def test_prices_rise_on_costs_alone():
    learner = tb.Learner(tb.Problem(1, 1, 1000, budget=200), **EVERY_ROUND)
    for _ in range(5):
        learner.observe(learner.act(ONE), [[1.0]], [[[0.1]]])
    before = learner.prices.item()
    for _ in range(40):
        learner.observe(learner.act(ONE), consumption=[[[1.0]]])
    assert learner.prices.item() > before + 0.1


def test_a_piece_is_taken_once_and_a_refusal_changes_nothing():
    learner = tb.Learner(tb.Problem(1, 1, 100, budget=[10, 10]))
    decision = learner.act(ONE)
    learner.observe(decision, consumption={1: [[0.5]]})
    for feedback, complaint in [
        ({"rewards": [[1]], "consumption": [[[0.1, 0.1]]]}, "resource 1 .* given already"),
        ({"consumption": {2: [[0.1]]}}, r"names 2, and the resources are \[0, 1\]"),
        ({}, "needs rewards or consumption"),
    ]:
        with pytest.raises(tb.InputError, match=complaint):
            learner.observe(decision, **feedback)
    learner.observe(decision, [[1]], {0: [[0.25]]})
    assert (learner.spent.tolist(), learner.pending.decisions) == ([[0.25, 0.5]], {})


@pytest.mark.parametrize("seed", range(4))
def test_the_books_balance_under_any_order_of_pieces_and_any_bounds(seed):
    luck, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    learner = tb.Learner(tb.Problem(3, 2, 200, budget=[20, 30]), 2, explorer=tb.explorers.LightStart(no_op=False))
    owed, spent, held = [], torch.zeros(2, 2).double(), torch.zeros(2, 2).double()
    for step in range(150):
        if step < 100 and luck.random() < 0.35:
            bounds = 3 * torch.rand(2, 2, 3, 2, generator=generator).double()
            decision = learner.act(torch.rand(2, 2, 3, 2, generator=generator), max_consumption=bounds)
            arms = decision.arms[..., None, None]
            own = (bounds.take_along_dim(arms.clamp(min=0), 2) * (arms >= 0)).squeeze(2)
            outcomes = torch.cat([torch.ones(2, 2, 1), own * luck.choice([0.5, 1])], -1)
            owed += [(decision, outcomes, own.sum(1), outcome) for outcome in range(3)]
            held += own.sum(1)
        elif owed:
            decision, outcomes, reserved, outcome = owed.pop(luck.randrange(len(owed)))
            give(learner, decision, outcomes, outcome)
            if outcome:
                spent[:, outcome - 1] += outcomes[..., outcome].sum(1)
                held[:, outcome - 1] -= reserved[:, outcome - 1]
        if step % 40 == 39:
            learner = tb.Learner.restore(learner.snapshot())
        assert torch.allclose(learner.spent, spent)
        assert torch.allclose(learner.ledger.reserved, held, atol=1e-5)
        assert (learner.spent + learner.ledger.reserved <= learner.problem.budget).all()
    assert (spent + held)[:, 0].min() > 15


def test_a_calls_bounds_replace_the_problems():
    learner = tb.Learner(tb.Problem(2, 1, 100, budget=1, max_consumption=5))
    assert learner.act(ONE).arms.item() == -1
    decision = learner.act(ONE, max_consumption=[[2.0], [0.25]])
    assert (decision.arms.item(), decision.reserved.item()) == (1, 0.25)


@pytest.mark.parametrize(
    ("budget", "bounds", "complaint"),
    [(1, [1, 1, 1], "must broadcast"), (1, -1, "not negative"), (1, float("nan"), "finite"), (None, 1, "no budget")],
)
def test_bad_bounds_are_refused(budget, bounds, complaint):
    learner = tb.Learner(tb.Problem(2, 1, 100, budget))
    with pytest.raises(tb.InputError, match=complaint):
        learner.act(ONE, max_consumption=bounds)
    assert learner.round == 0


def test_with_no_budget_a_reward_is_all_the_feedback_and_every_round_is_played():
    learner, payoffs = tb.Learner(tb.Problem(3, 1, 300)), torch.tensor([-3.0, -1.0, -2.0])
    for _ in range(60):
        decision = learner.act(torch.ones(1, 5, 1, 1))
        learner.observe(decision, payoffs[decision.arms])
    assert (decision.arms.tolist(), learner.pending.decisions) == ([[1] * 5], {})
    assert learner.spent.shape == learner.prices.shape == (1, 0)
