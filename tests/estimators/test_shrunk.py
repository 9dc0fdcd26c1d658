import pytest
import torch

import torchbandit as tb
from tests.estimators.test_ridge import bound
from tests.parts import remembering
from torchbandit.clusterers import Clustering, GaussianMixture, OneCluster, OnePerArm
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.environments import Synthetic
from torchbandit.estimators import ClusterRidge, ShrunkToCluster


def logged(environment, arms):
    contexts = environment.contexts(0, arms.shape[1])[0][:, :, 0].double()
    return arms, contexts, environment.outcomes(0, arms, contexts)[0]


def in_turn(environment, plays):
    arms = environment.problem.arms
    return logged(environment, torch.arange(arms * plays).remainder(arms).expand(environment.stream.runs, -1))


def fitted(estimator, clusterer, statistics):
    estimator = bound(estimator, statistics.arms, statistics.features, statistics.runs)
    estimator.fit(statistics, clusterer(statistics))
    return estimator


@pytest.mark.parametrize(("clusters", "spread"), [(1, 0), (4, 0), (4, 0.3), (4, 1)])
def test_it_is_as_good_as_the_best_of_pooled_clustered_and_per_arm(clusters, spread):
    environment = Synthetic(60, clusters, spread=spread).start(runs=4)
    statistics = tb.Statistics.from_samples(*in_turn(environment, 20))

    def error(estimator, clusterer):
        return (fitted(estimator, clusterer, statistics)().coefficients - environment.coefficients).square().mean()

    pooled, told, per_arm = (
        error(ClusterRidge(), rival)
        for rival in (OneCluster(), tb.clusterers.GivenClusters(environment.labels), OnePerArm())
    )
    # A spread of 0 has to be estimated, which costs a trace of a model per arm's error.
    assert error(ShrunkToCluster(), GaussianMixture()) < min(pooled, told, per_arm) + 0.02 * per_arm


@pytest.mark.parametrize("spread", [0.3, 1])
def test_its_deviations_are_calibrated(spread):
    environment = Synthetic(100, spread=spread, dtype="float64").start(runs=4)
    posterior = fitted(ShrunkToCluster(), GaussianMixture(), tb.Statistics.from_samples(*in_turn(environment, 15)))()
    contexts, weights = environment.contexts(5000, 20)[0], torch.tensor([[1, -0.5, 0, -1]] * 4).double()
    truth = torch.einsum("rtam,raom,ro->rta", contexts, environment.coefficients, weights)
    mean, deviation = posterior.value(weights)(contexts)
    assert ((mean - truth) / deviation).std() == pytest.approx(1, abs=0.15)
    assert torch.allclose(posterior.noise, torch.tensor(0.1).double(), atol=0.01)


def test_costs_that_differ_a_thousandfold_are_each_estimated_in_proportion():
    environment = Synthetic(30, 1, resources=1).start(runs=2)
    arms, contexts, outcomes = in_turn(environment, 10)
    prices = torch.logspace(-3, 0, 30).double()
    outcomes[..., 1] *= prices[arms]
    estimator = fitted(ShrunkToCluster(), GaussianMixture(), tb.Statistics.from_samples(arms, contexts, outcomes))
    ratios = estimator().coefficients[:, :, 1].sum(-1) / (environment.coefficients[:, :, 1].sum(-1) * prices)
    assert ratios.min() > 0.7 and ratios.max() < 1.3


def test_a_new_arm_starts_at_the_mixture_and_finds_its_cluster_between_fits():
    environment = Synthetic(41, 2).start()
    truth = environment.coefficients[0]
    statistics = tb.Statistics.from_samples(*logged(environment, torch.arange(2000)[None] % 40), arm_count=41)
    estimator = fitted(ShrunkToCluster(), GaussianMixture(), statistics)
    assert torch.allclose(estimator().coefficients[0, 40], truth[:40].mean(0), atol=0.03)

    memory, plays = remembering(statistics), Plays(*logged(environment, torch.tensor([[40] * 10])))
    memory.add(Feedback.whole(plays))
    estimator.update(memory(), plays)
    assert torch.allclose(estimator().coefficients[0, 40], truth[40], atol=0.03)


def test_given_clusters_are_never_overruled():
    environment = Synthetic(20, 2).start()
    statistics = tb.Statistics.from_samples(*in_turn(environment, 30))
    estimator = bound(ShrunkToCluster(), 20, 5)
    estimator.fit(statistics, Clustering(environment.labels, 2))
    assert torch.equal(estimator.log_prior.isfinite(), Clustering(environment.labels, 2).memberships.bool())


def test_exact_costs_that_differ_by_factors_are_not_lost_as_fits_go_on():
    """Three arms cost their price times the first feature. Refit after refit, each is predicted near its cost."""
    torch.manual_seed(0)
    prices, estimator = torch.tensor([0.5, 3, 15]).double(), bound(ShrunkToCluster(), 3, 3)
    arms, contexts = torch.randint(3, (1, 3000)), torch.rand(1, 3000, 3).double()
    contexts[..., 2] = 1
    outcomes = torch.stack([torch.rand(1, 3000).round(), prices[arms] * contexts[..., 0]], -1)
    for plays in (100 * 1.2 ** torch.arange(18)).int():
        statistics = tb.Statistics.from_samples(arms[:, :plays], contexts[:, :plays], outcomes[:, :plays])
        estimator.fit(statistics, OneCluster()(statistics))
        predicted = estimator().coefficients[0, :, 1] @ torch.tensor([0.5, 0.5, 1]).double()
        assert predicted.tolist() == pytest.approx((prices / 2).tolist(), rel=0.2), plays


def test_an_arm_whose_costs_are_erratic_counts_for_less():
    """Costs differ by factors, and the last arm's are twenty times as noisy as the others'."""
    torch.manual_seed(0)
    arms, prices = torch.arange(4).repeat(1, 200), torch.tensor([1, 4, 16, 4.0]).double()
    costs = prices[arms] * (1 + torch.tensor([0.04, 0.04, 0.04, 0.8])[arms] * (2 * torch.rand(1, 800) - 1))
    statistics = tb.Statistics.from_samples(arms, torch.ones(1, 800, 1), torch.stack([torch.rand(1, 800), costs], -1))
    deviations = fitted(ShrunkToCluster(), OneCluster(), statistics)().predict(torch.ones(1, 1, 1, 1))[1][0, 0, :, 1]
    assert deviations[3] > 2 * deviations[1]
