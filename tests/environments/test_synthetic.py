import math

import pytest
import torch
from scipy.spatial.distance import pdist

from torchbandit import InputError
from torchbandit.environments import SCENARIOS, Drifting, Synthetic


def sample(environment, rounds=20_000):
    contexts = environment.contexts(0, rounds)[0][:, :, 0]
    outcomes, expected = environment.outcomes(0, torch.zeros(1, rounds, dtype=torch.long), contexts)
    means = contexts.double() @ environment.coefficients[0, 0].T
    assert torch.allclose(expected, means[..., 0])
    return outcomes[0], means[0]


def test_noise_has_mean_zero_and_stays_in_range_unclipped():
    outcomes, means = sample(Synthetic(arms=2).start())
    assert outcomes.min() > 0 and outcomes.max() < 1
    assert (outcomes - means).mean(0).abs().max() < 3 * 0.1 / math.sqrt(len(means))
    assert (outcomes - means)[(means > 0.18) & (means < 0.82)].std() == pytest.approx(0.1, rel=0.02)


def test_clicks_are_bernoulli():
    outcomes, means = sample(Synthetic(arms=2, distribution="bernoulli").start())
    assert outcomes.unique().tolist() == [0, 1]
    assert (outcomes - means).mean(0).abs().max() < 3 * 0.5 / math.sqrt(len(means))


def test_coefficients_are_a_dirichlet_times_a_uniform():
    coefficients = Synthetic(arms=4000, spread=1).start().coefficients
    sums = coefficients.sum(-1, keepdim=True)
    assert (sums.min(), sums.mean(), sums.max()) == pytest.approx((0.5, 0.75, 1), abs=0.005)
    assert (coefficients / sums).var() == pytest.approx(4 / (25 * 6), rel=0.02)  # (m - 1) / (m^2 (m + 1))


def test_arms_fill_the_clusters_in_their_shares():
    environment = Synthetic(**SCENARIOS["skewed"]).start(runs=2)
    assert environment.labels[0].bincount().tolist() == [60, 25, 10, 5]
    assert not torch.equal(*environment.labels)
    assert len(environment.coefficients[0].unique(dim=0)) == 4


def test_spread_blends_the_cluster_with_a_fresh_draw():
    exact, blurred, fresh = (Synthetic(spread=spread).start().coefficients for spread in (0, 0.3, 1))
    assert torch.allclose(blurred, 0.7 * exact + 0.3 * fresh)


@pytest.mark.parametrize(
    ("kind", "clusters", "features", "separation"),
    [(Synthetic, 4, 5, 0.707), (Synthetic, 2, 2, 0), (Synthetic, 8, 3, 0.235), (Drifting, 4, 5, 0.1)],
)
def test_separation_is_the_least_distance_between_clusters(kind, clusters, features, separation):
    together, apart = (
        kind(clusters, clusters, features, separation=each).start(runs=20).coefficients for each in (0, separation)
    )
    least = [pdist(vectors).min() for vectors in apart.transpose(1, 2).flatten(0, 1)]
    assert least == pytest.approx([separation] * 80)
    assert apart.min() >= 0 and apart.sum(-1).max() <= 1
    assert torch.allclose(apart.sum(-1), together.sum(-1))


def test_a_runs_separated_clusters_do_not_depend_on_its_batch():
    whole, last = (Synthetic(separation=0.2).start(*batch).coefficients for batch in ((3, 0, 0), (1, 0, 2)))
    assert torch.equal(whole[2:], last)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"clusters": 6}, "at most 0.3535 for 6 clusters in 5 features"), ({"features": 1}, "at least 2 features")],
)
def test_a_separation_with_no_room_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Synthetic(separation=0.4, **settings)


def test_the_optimum_of_one_feature_worked_by_hand():
    """With one feature and one arm, reward / consumption is constant, so a binding budget B buys B mu / w."""
    environment = Synthetic(1, 1, 1, 1, horizon=1000, budget_rate=0.1).start(runs=3)
    reward, cost = environment.coefficients.flatten(1).T
    assert torch.allclose(environment.optimum().value, 100 * reward / cost, rtol=1e-3)


@pytest.mark.parametrize("settings", [{"shares": [0.5, 0.5]}, {"spread": 2}, {"distribution": "x"}, {"budget_rate": 0}])
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Synthetic(**settings)
