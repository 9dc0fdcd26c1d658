import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchbandit as tb
from torchbandit.clusterers import GivenClusters, OneCluster
from torchbandit.estimators import Logistic
from torchbandit.hierarchy.gaussian import Evidence, Prior
from torchbandit.hierarchy.pooling import pool

SLOPES = np.array([[2.0, -1.0], [-1.5, 0.5]])


def coins(rows, seed=0):
    """Two arms with logistic rewards: the arms [rows], contexts [rows, 2] and rewards [rows]."""
    random = np.random.default_rng(seed)
    arms, contexts = random.integers(2, size=rows), random.normal(size=(rows, 2))
    return arms, contexts, 1.0 * (random.random(rows) < special.expit((SLOPES[arms] * contexts).sum(1) - 0.5))


def fitted(arms, contexts, rewards, arm_count=2, **parts):
    parts = {"estimator": Logistic(), "clusterer": OneCluster()} | parts
    learner = tb.Learner(tb.Problem(arm_count, contexts.shape[1], 10_000), **parts)
    learner.warm_start(
        tb.Statistics.from_samples(arms[None], contexts[None], rewards[None, :, None], arm_count=arm_count)
    )
    learner.refit()
    return learner


def chances(learner, contexts):
    """[rows, arms]."""
    return learner.estimator().expected(torch.tensor(contexts)[None, :, None])[0, ..., 0].numpy()


def most_likely(contexts, rewards):
    rows = np.c_[contexts, np.ones(len(contexts))]
    return optimize.minimize(lambda b: np.sum(np.logaddexp(0, rows @ b) - rewards * (rows @ b)), np.zeros(3)).x


@pytest.mark.parametrize("buffer", [4096, 400])
def test_with_many_plays_it_is_the_maximum_likelihood_fit(buffer):
    arms, contexts, rewards = coins(4000)
    learner, probes = fitted(arms, contexts, rewards, estimator=Logistic(buffer)), contexts[:200]
    for arm in range(2):
        best = most_likely(contexts[arms == arm], rewards[arms == arm])
        assert chances(learner, probes)[:, arm] == pytest.approx(special.expit(probes @ best[:2] + best[2]), abs=0.02)
    assert learner.estimator.samples().arms.shape[1] == min(buffer, 4000)


def test_the_origin_and_unit_of_a_feature_do_not_matter():
    arms, contexts, rewards = coins(300)
    moved = contexts * [1e-4, 1e3] + [2026, -7]
    plain, odd = fitted(arms, contexts, rewards), fitted(arms, moved, rewards)
    assert chances(odd, moved) == pytest.approx(chances(plain, contexts), abs=1e-6)


@pytest.mark.parametrize("cluster", [0, 1])
def test_an_arm_with_no_plays_takes_after_its_cluster(cluster):
    kinds, contexts, rewards = coins(3000)
    arms = kinds + 2 * (np.arange(3000) % 5)  # five arms of each kind
    learner = fitted(arms, contexts, rewards, 11, clusterer=GivenClusters([[0, 1] * 5 + [cluster]]))
    truth = special.expit(contexts[:200] @ SLOPES[cluster] - 0.5)
    assert np.abs(chances(learner, contexts[:200])[:, 10] - truth).mean() < 0.1


def test_pooling_is_the_posterior_of_the_joint_gaussian():
    """One cluster of three arms with one coefficient each, whose prior covariance is written out."""
    precision, shift = torch.tensor([4.0, 1.0, 0.0]).double(), torch.tensor([2.0, -1.0, 0.0]).double()
    spread, between, grand = (torch.full((1, 1, 1), value).double() for value in (0.3, 0.5, 1e-12))
    prior = Prior.of(torch.zeros(1, 1, 1, 1).double(), grand.view(1, 1, 1, 1, 1))
    likelihood = Evidence(precision.view(1, 1, 3, 1, 1), shift.view(1, 1, 3, 1))
    pooled = pool(likelihood, spread, between, prior, torch.ones(1, 3, 1).double())
    covariance = ((0.3 * torch.eye(3).double() + 0.5).inverse() + precision.diag()).inverse()
    assert torch.allclose(pooled.mean.flatten(), covariance @ shift, atol=1e-6)
    assert torch.allclose(pooled.covariance.flatten(), covariance.diagonal(), atol=1e-6)


def test_perfectly_separated_rewards_give_finite_odds():
    arms, contexts, _ = coins(500)
    learner = fitted(arms, contexts, 1.0 * (contexts[:, 0] > 0))
    assert chances(learner, np.array([[-1.0, 0], [1.0, 0]])) == pytest.approx(np.array([[0, 0], [1, 1]]), abs=0.02)


def test_a_reward_outside_0_to_1_is_refused_and_can_be_given_again():
    router = tb.Deployment(["a"], estimator=Logistic())
    choice = router.act()
    with pytest.raises(tb.InputError, match="rewards from 0 to 1, got 5"):
        router.observe(choice.id, 5)
    assert router.observe(choice.id, 1).complete


def test_bare_sums_cannot_warm_start_it():
    with pytest.raises(tb.InputError, match="Logistic needs the plays themselves"):
        tb.Learner(tb.Problem(2, 2, 10), estimator=Logistic()).warm_start(tb.Statistics.empty(1, 2, 2, 1))


@pytest.mark.parametrize("change", ["overrun", "revision"])
def test_a_higher_bound_does_not_change_what_costs_are_expected(change):
    learner = tb.Learner(tb.Problem(1, 1, 10_000, budget=1e4), estimator=Logistic(buffer=100))
    ones, costs = torch.ones(1, 100, 1, 1), torch.linspace(0.4, 0.6, 100).view(1, 100, 1)
    for _ in range(15):
        learner.observe(learner.act(ones), ones[..., 0, 0], costs)
    if change == "revision":
        learner.revise(tb.Problem(1, 1, 10_000, budget=1e4, max_consumption=10))
    else:
        costs[0, 0] = 10
    learner.observe(learner.act(ones), ones[..., 0, 0], costs)
    for _ in range(2):
        assert learner.estimator().expected(ones)[0, 0, 0, 1].item() == pytest.approx(0.5, abs=0.06)
        learner.refit()
