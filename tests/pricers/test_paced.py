from collections import deque

import pytest
import torch

import torchbandit as tb


def market(delay=0, block=1, lost=0.0):
    """One arm earns x ~ U(0, 1) at a cost of 1. A quarter of the rounds is affordable, so the price should be 0.75."""
    torch.manual_seed(0)
    problem = tb.Problem(arms=1, features=2, horizon=2000, budget=500)
    truth = tb.estimators.GivenParameters([[[[1.0, 0], [0, 1]]]])
    learner, waiting = tb.Learner(problem, 4, clusterer=tb.clusterers.OneCluster(), estimator=truth), deque()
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


@pytest.mark.parametrize("feedback", [{}, {"delay": 25}, {"block": 25}, {"lost": 0.9}])
def test_the_price_settles_at_the_optimum(feedback):
    prices, share = market(**feedback)
    assert prices.mean() == pytest.approx(0.75, abs=0.04)
    assert prices.std() < 0.04
    assert share.mean() > 0.95  # with a delay, the 25 plays before any feedback lose 0.02


def test_a_budget_that_does_not_bind_has_no_price():
    environment = tb.environments.Synthetic(5, horizon=500, budget_rate=1).start(2)
    learner = tb.baselines.true_parameters(environment.problem, environment.coefficients, runs=2)
    tb.simulate(learner, environment)
    assert (learner.prices == 0).all()


def test_many_resources_do_not_oscillate():
    environment = tb.environments.Synthetic(clusters=2, resources=6, horizon=8000).start(runs=4, seed=7)
    tally = tb.simulate(
        tb.baselines.true_parameters(environment.problem, environment.coefficients, runs=4), environment
    )
    assert (tally.reward / environment.optimum().value).mean() > 0.99
