"""The default estimator: each of its devices, on data that needs it."""

import pytest
import torch

import torchbandit as tb
from torchbandit.core.pseudo_plays import pseudo_plays
from torchbandit.estimators import Hierarchical

FLOAT = {"dtype": torch.float64}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def fitted(arms, contexts, outcomes, pieces=1, bounds=1.0, blocks=(), **parts):
    """A learner that has had these plays, [n], [n, features] and [n, outputs], as `pieces` logs."""
    count, budget = int(arms.max()) + 1, [1.0] * (outcomes.shape[1] - 1) or None
    learner = tb.Learner(tb.Problem(count, contexts.shape[1], 1000, budget, bounds, blocks), **parts)
    for log in zip(*(values[None].chunk(pieces, 1) for values in (arms, contexts, outcomes)), strict=True):
        learner.warm_start(tb.Statistics.from_samples(*log, arm_count=count))
    return learner


def expected(learner, *contexts):
    """[contexts, arms, outputs]."""
    return learner.estimator().expected(torch.tensor(contexts, **FLOAT)[None, :, None])[0]


def crossing(plays=600):
    """Arm 0 earns x and arm 1 earns 1 - x."""
    arms, x = torch.arange(plays) % 2, torch.rand(plays, 1, **FLOAT)
    return arms, x, (arms[:, None] - x).abs() + 0.1 * torch.randn(plays, 1)


def finds_the_crossing(learner):
    return expected(learner, [0.1], [0.9]).flatten().tolist() == pytest.approx([0.1, 0.9, 0.9, 0.1], abs=0.04)


def test_the_origin_and_unit_of_features_and_rewards_change_nothing():
    arms, x, rewards = crossing()
    plain, moved = fitted(arms, x, rewards), fitted(arms, 1.7e9 + 2e6 * x, 1e4 + rewards / 100)
    assert finds_the_crossing(plain)
    assert torch.allclose(100 * (expected(moved, [1.7e9 + 6e5]) - 1e4), expected(plain, [0.3]), atol=1e-6)


@pytest.mark.parametrize(("column", "freak"), [(2, -999), (2, 1e9), (1, 1e6)])
def test_one_freak_value_pulls_little(column, freak):
    plays = crossing()
    plays[column][100] = freak
    assert finds_the_crossing(fitted(*plays))


def test_a_rare_click_is_no_freak():
    arms, clicks = torch.arange(4000) % 2, torch.zeros(4000, 1)
    clicks[:48:2], clicks[1001:1013:2] = 1, 1
    rates = expected(fitted(arms, torch.ones(4000, 1), clicks), [1.0]).flatten()
    assert rates.tolist() == pytest.approx([24 / 2000, 6 / 2000], abs=0.001)


def test_useless_features_leave_each_arms_mean():
    arms, contexts = torch.arange(900) % 3, torch.rand(900, 15)
    rewards = arms[:, None] + torch.randn(900, 1)
    errors = expected(fitted(arms, contexts, rewards), *torch.rand(200, 15).tolist())[..., 0] - torch.arange(3)
    assert errors.square().mean().sqrt() < 0.16  # least squares for each arm is off by sqrt(16 / 300) = 0.23


def test_fewer_plays_than_features_do_not_pass_for_no_noise():
    learner = fitted(torch.arange(40) % 2, torch.rand(40, 60), torch.randn(40, 1), pieces=8)
    assert learner.estimator().noise > 0.5


def test_costs_that_differ_by_factors_are_each_known_to_a_share():
    prices, arms = torch.tensor([0.002, 0.05, 1.0], **FLOAT), torch.arange(900) % 3
    costs = prices[arms] * (0.7 * torch.randn(900) - 0.245).exp()  # of mean 1, and a median of 0.78
    learner = fitted(arms, torch.rand(900, 1), torch.stack([torch.rand(900), costs], -1), bounds=100.0)
    assert expected(learner, [0.5])[0, :, 1].tolist() == pytest.approx(prices.tolist(), rel=0.12)


def test_an_unplayed_arm_is_priced_by_its_bound_where_the_others_are():
    bounds, arms = torch.tensor([[0.1], [100.0], [1.0], [10.0]]), torch.tensor([0, 2, 3]).repeat(50)
    outcomes = torch.stack([torch.rand(150), bounds[arms, 0] * torch.rand(150)], -1)
    assert 25 < expected(fitted(arms, torch.ones(150, 1), outcomes, bounds=bounds), [1.0])[0, 1, 1] < 100


def test_a_cost_that_comes_with_the_reward_cancels_its_doubt():
    """A click earns 1 and costs 1. At a price of 1 a play is worth exactly 0, whatever the rate."""
    clicks = (torch.rand(400, 1) < 0.1).double()
    belief = fitted(torch.arange(400) % 2, torch.ones(400, 1), clicks.expand(-1, 2)).estimator()
    alone, net = (belief.value(torch.tensor([[1, price]], **FLOAT))(torch.ones(1, 1, 1, 1))[1] for price in (0, -1))
    assert (net < alone / 3).all()


def test_a_block_is_cut_to_its_main_directions_and_does_not_outvote_a_column():
    topic, plain = torch.randn(2, 900, 1, **FLOAT)
    contexts = torch.cat([plain, topic * torch.randn(200) + 0.3 * torch.randn(900, 200)], -1)
    rewards = plain + topic + 0.1 * torch.randn(900, 1)
    learner = fitted(torch.arange(800) % 8, contexts[:800], rewards[:800], blocks=[(1, 201)])
    assert learner.estimator.basis.width < 20
    assert (expected(learner, *contexts[800:].tolist()) - rewards[800:, None]).std() < 0.15


def test_plays_beyond_the_buffer_count_as_if_they_were_kept():
    """The features drift, so the units change at every fit."""
    arms, x, rewards = crossing(2000)
    arms, x, rewards = (each[x[:, 0].argsort()] for each in (arms, x, rewards))
    whole, summed = (fitted(arms, x, rewards, pieces=3, estimator=Hierarchical(size)) for size in (4096, 200))
    assert summed.estimator.recent().arms.shape[1] == 200
    assert torch.allclose(expected(summed, [0.2], [0.8]), expected(whole, [0.2], [0.8]), atol=0.005)
    assert finds_the_crossing(whole)


def test_a_long_run_of_one_cheap_arm_does_not_hide_a_dear_one():
    arms = torch.cat([torch.arange(60) % 2, torch.zeros(3000, dtype=torch.long)])
    outcomes = torch.stack([torch.rand(3060), (0.01 + arms) * (0.5 + torch.rand(3060))], -1)
    learner = fitted(arms, torch.rand(3060, 1), outcomes, pieces=10, bounds=2.0, estimator=Hierarchical(100))
    assert expected(learner, [0.5])[0, :, 1].tolist() == pytest.approx([0.01, 1.01], rel=0.12)


def test_a_batch_of_late_rewards_leaves_the_costs_in_the_buffer():
    learner = tb.Learner(tb.Problem(20, 1, 5000, budget=[5000]), estimator=Hierarchical(30))
    decisions = [learner.act(torch.rand(1, 100, 1, 1)) for _ in range(20)]
    for decision in decisions:
        learner.observe(decision, consumption=0.2 + 0.2 * torch.rand(1, 100, 1))
    for decision in decisions:
        learner.observe(decision, rewards=torch.rand(1, 100))
    learner.refit()
    assert learner.estimator.recent().known[..., 1].sum() >= 10
    assert expected(learner, [0.5])[0, :, 1].tolist() == pytest.approx([0.3] * 20, abs=0.05)


def test_clicks_that_have_left_the_buffer_are_not_lost():
    clicks = torch.zeros(2000, 1)
    clicks[5::100] = 1
    learner = fitted(torch.zeros(2000).long(), torch.ones(2000, 1), clicks, pieces=10, estimator=Hierarchical(10))
    assert not learner.estimator.recent().outcomes.any()
    assert expected(learner, [1.0]).item() == pytest.approx(0.01, rel=0.1)


def test_the_buffer_is_bounded_with_no_refits():
    learner = tb.Learner(tb.Problem(2, 1, 1000), estimator=Hierarchical(20), schedule=tb.schedules.Once())
    sizes = []
    for _ in range(90):
        learner.observe(learner.act(torch.rand(1, 10, 1, 1)), torch.rand(1, 10))
        sizes.append(sum(values.numel() for values in learner.estimator.buffers()))
    assert sizes[-1] == sizes[29]
    learner.refit()
    assert learner.estimator.hierarchy.moments[..., 0, 0].sum() == pytest.approx(900)


def test_sums_stand_in_for_a_log():
    arms, x, rewards = crossing()
    sums = tb.Statistics.from_samples(arms[None], x[None], rewards[None]).select(torch.tensor([[0, 1]]))
    assert torch.allclose(tb.Statistics.from_samples(*pseudo_plays(sums)).moments, sums.moments)
    learner = tb.Learner(tb.Problem(2, 1, 1000), runs=2)
    learner.warm_start(sums)
    assert learner.estimator().expected(torch.full((2, 1, 1, 1), 0.9)).flatten().tolist() == pytest.approx(
        [0.9, 0.1] * 2, abs=0.04
    )


def test_pseudo_plays_keep_the_mean_of_a_skewed_cost_and_stay_above_0():
    arms, x, rewards = crossing()
    costs = (2 * torch.randn(600, 1)).exp()
    sums = tb.Statistics.from_samples(arms[None], x[None], torch.cat([rewards, costs], -1)[None])
    plays = pseudo_plays(sums)
    assert plays.outcomes[..., 1].min() >= 0
    assert plays.outcomes[..., 1].sum() == pytest.approx(costs.sum().item())


@pytest.mark.parametrize("buffer", [50, 4096])
def test_it_keeps_no_more_than_the_memory_does(buffer):
    learner = fitted(*crossing(), estimator=Hierarchical(buffer))
    learner.memory.clear()
    arms, x, rewards = crossing()
    learner.warm_start(tb.Statistics.from_samples(1 - arms[None], x[None], rewards[None]))
    assert expected(learner, [0.9]).flatten().tolist() == pytest.approx([0.1, 0.9], abs=0.04)


@pytest.mark.parametrize("constant", [True, False])
def test_its_predictions_are_those_of_least_squares(constant):
    contexts, arms = torch.rand(3000, 3, **FLOAT) * torch.tensor([1, 50, 1]), torch.arange(3000) % 2
    contexts[:, 2] = 1 if constant else contexts[:, 2]
    truth = torch.tensor([[[1, -0.02, 3], [0.2, 0.004, 1]], [[-1, 0.02, 2], [0.1, 0.006, 1.2]]], **FLOAT)
    contexts[:, 2] += 0 if constant else 4  # so that the costs are alike, and their model is linear
    outcomes = (truth[arms] @ contexts[..., None])[..., 0] + 0.05 * torch.randn(3000, 2)
    belief = fitted(arms, contexts, outcomes, bounds=10.0).estimator()
    mean, deviation = (each[0] for each in belief.predict(contexts[None, :50, None]))
    assert torch.allclose(mean, torch.einsum("aof,nf->nao", truth, contexts[:50]), rtol=0.02, atol=0.02)
    own = torch.nn.functional.pad(contexts[::2, : 2 if constant else 3], (1, 0), value=1.0)
    standard_error = 0.05 * (own[0] @ torch.linalg.solve(own.T @ own, own[0])).sqrt()
    assert 0.9 < deviation[0, 0, 0] / standard_error < 1.5  # it also allows for a change of level


def two_phases(before, after, change, rounds, runs=8):
    """The arms played after the change, [runs, rounds]. Each earns 1 at its own rate."""
    learner, played = tb.Learner(tb.Problem(len(before), 1, rounds), runs), []
    for round in range(0, rounds, 25):
        decision = learner.act(torch.ones(runs, 25, 1, 1))
        learner.observe(decision, torch.tensor(before if round < change else after)[decision.arms].bernoulli())
        played += [decision.arms] * (round >= change)
    return torch.cat(played, 1), learner


def test_a_leader_that_falls_is_left_and_its_past_is_dropped():
    arms, learner = two_phases((0.8, 0.6), (0.2, 0.6), 2000, 2600)
    assert (arms[:, 200:] == 0).double().mean() < 0.15
    learner.refit()
    assert learner.estimator().expected(torch.ones(8, 1, 1, 1))[..., 0, 0].mean() == pytest.approx(0.2, abs=0.1)


def test_an_arm_that_was_given_up_is_found_when_it_improves():
    assert (two_phases((0.6, 0.3), (0.6, 0.95), 1500, 4500)[0][:, 1500:] == 1).double().mean() > 0.6


def test_without_a_change_little_is_spent_on_looking_for_one():
    assert (two_phases((0.6, 0.3), (0.6, 0.3), 1000, 3000)[0] == 1).double().mean() < 0.06


def test_an_arm_that_was_down_is_retried_however_small_the_noise():
    """The best arm earns nothing from round 500 to round 1,000, which is 40 deviations below its usual."""
    learner, played = tb.Learner(tb.Problem(3, 1, 2000), runs=4), []
    for round in range(0, 2000, 25):
        decision = learner.act(torch.ones(4, 25, 1, 1))
        means = torch.tensor([0.3, 0.5, 0.0 if 500 <= round < 1000 else 0.8])
        learner.observe(decision, means[decision.arms] + 0.02 * torch.randn(4, 25))
        played.append(decision.arms)
    assert (torch.cat(played, 1)[:, 1500:] == 2).double().mean() > 0.9


def test_the_clicks_of_a_good_arm_among_poor_ones_are_no_change():
    """Its clicks vary five times as much as those of all the arms."""
    rates, jumps = torch.tensor([0.3] + [0.01] * 7), []
    learner = tb.Learner(tb.Problem(8, 1, 3000), runs=8, estimator=Hierarchical(), oracle=tb.oracles.Indifferent())
    for _ in range(60):
        decision = learner.act(torch.ones(8, 50, 1, 1))
        learner.observe(decision, rates[decision.arms].bernoulli())
        jumps.append(learner.estimator.changes()[0][:, 0, 0])
    assert torch.stack(jumps[20:]).abs().mean() < 0.2  # deviations; there is no jump


def test_rare_clicks_show_neither_clusters_nor_that_arms_are_alike():
    """15 equal arms get 2 clicks each, from which 8 slopes cannot be known."""
    learner, arms = tb.Learner(tb.Problem(15, 8, 3000), runs=8), (torch.arange(500) % 15).expand(8, -1)
    for _ in range(3):
        clicks = (torch.rand(8, 500, 1) < 0.02).double()
        learner.warm_start(tb.Statistics.from_samples(arms, torch.rand(8, 500, 8), clicks))
    assert (learner.labels == learner.labels[:, :1]).all()
    assert learner.estimator.hierarchy.variances.components[..., 1:-1].sum(-1).min() > 0.02


def test_decisions_that_wait_together_are_spread_over_equal_arms():
    learner = tb.Learner(tb.Problem(10, 1, 10_000), runs=8)
    learner.observe(learner.act(torch.ones(8, 12, 1, 1)), 2 + torch.randn(8, 12))
    arms = torch.cat([learner.act(torch.ones(8, 1, 1, 1)).arms for _ in range(200)], 1)
    assert torch.nn.functional.one_hot(arms).sum(1).amax(1).double().mean() < 110


def test_a_class_is_not_given_up_on_a_few_misses():
    """Of 16 classes with centres at random, each is right in a sixteenth of the rounds."""
    labels = torch.randint(16, (3000,))
    world = tb.environments.Classification(torch.randn(16, 10)[labels] + 0.7 * torch.randn(3000, 10), labels).start(4)
    learner = tb.Learner(world.problem, 4)
    tb.simulate(learner, world)
    assert (learner.statistics.count > 70).double().mean() > 0.8


def test_the_default_clusterer_fits_no_model_of_its_own():
    learner = fitted(*crossing())
    assert learner.clusterer.hierarchy.rounds == 0
    assert learner.estimator.hierarchy.rounds == 600


def test_relevance_finds_the_one_feature_of_many_that_sets_the_arms_apart():
    arms, x = torch.arange(4000) % 2, torch.randn(4000, 16, **FLOAT)
    rewards = 0.15 * arms[:, None] * x[:, :1] + torch.randn(4000, 1)
    truth, errors = 0.15 * torch.eye(16, **FLOAT)[0], []
    for relevance in (0, 1):
        learner = fitted(
            arms, x, rewards, estimator=Hierarchical(relevance=relevance), clusterer=tb.clusterers.OneCluster()
        )
        gaps = expected(learner, [0.0] * 16, *torch.eye(16).tolist())[..., 0].diff()[:, 0]
        errors.append((gaps[1:] - gaps[0] - truth).norm())
    assert errors[1] < 0.6 * errors[0]
