import pytest
import torch

import torchbandit as tb
from tests.estimators.test_shrunk import in_turn
from torchbandit.clusterers import GaussianMixture
from torchbandit.environments import Synthetic


def together(labels):
    return labels.unsqueeze(1) == labels.unsqueeze(2)


@pytest.mark.parametrize(
    "settings", [{"clusters": 1}, {"clusters": 2}, {"clusters": 8}, {"shares": (0.6, 0.25, 0.1, 0.05)}]
)
def test_it_finds_the_clusters_and_their_number(settings):
    environment = Synthetic(80, **settings).start(runs=4)
    labels = GaussianMixture()(tb.Statistics.from_samples(*in_turn(environment, 50))).labels
    assert torch.equal(together(labels), together(environment.labels))


def test_arms_that_merely_differ_stay_mostly_together():
    labels = GaussianMixture()(tb.Statistics.from_samples(*in_turn(Synthetic(spread=1).start(runs=4), 30))).labels
    assert together(labels).double().mean() > 0.8


def test_an_unplayed_arm_is_unassigned_and_max_clusters_holds():
    statistics = tb.Statistics.from_samples(*in_turn(Synthetic(40, 8).start(runs=2), 40), arm_count=41)
    clustering = GaussianMixture(max_clusters=3)(statistics)
    assert clustering.labels.unique().tolist() == [-1, 0, 1, 2]
    assert torch.allclose(clustering.memberships.sum(-1), (torch.arange(41) < 40).double())


def test_alone_it_keeps_nothing_between_calls():
    clusterer = GaussianMixture()
    small, large = (tb.Statistics.from_samples(*in_turn(Synthetic(arms).start(), 10)) for arms in (12, 30))
    clusterer(large)
    assert torch.equal(clusterer(small).memberships, GaussianMixture()(small).memberships)
