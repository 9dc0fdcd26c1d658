import math

import pytest
import torch
from scipy.sparse.csgraph import connected_components

import torchbandit as tb
from torchbandit.clusterers import CLUB
from torchbandit.clusterers.club import _components
from torchbandit.core.stream import Stream


def constant(rewards, plays, unplayed=0):
    arms = torch.arange(len(rewards)).repeat(plays).unsqueeze(0)
    outcomes = torch.tensor(rewards, dtype=torch.float64)[arms].unsqueeze(-1)
    return tb.Statistics.from_samples(arms, torch.ones_like(outcomes), outcomes, arm_count=len(rewards) + unplayed)


@pytest.mark.parametrize(("factor", "labels"), [(0.99, [0, 1]), (1.01, [0, 0])])
def test_an_edge_is_cut_at_the_sum_of_the_radii(factor, labels):
    """Rewards of -1 and 1 have size 1, and nine plays give ridge estimates of -0.9 and 0.9."""
    touching = 0.9 / math.sqrt((1 + math.log(10)) / 10)
    assert CLUB(factor * touching)(constant([-1, 1], 9)).labels.tolist() == [labels]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_near_arms_form_a_chain_and_an_unplayed_arm_is_unassigned(unit):
    rewards = [unit * reward for reward in (1.0, 3.0, 1.2, 1.1)]
    assert CLUB()(constant(rewards, 400, unplayed=1)).labels.tolist() == [[0, 1, 0, 0, -1]]


def test_in_a_learner_a_cut_is_for_good():
    alone, bound = CLUB(), CLUB().bind(tb.Problem(2, 1, 10), Stream())
    for clusterer, labels in ((alone, [[0, 0]]), (bound, [[0, 1]])):
        clusterer(constant([0, 1], 100))
        assert clusterer(constant([1, 1], 100)).labels.tolist() == labels


def test_components_are_scipys():
    edges = torch.rand(20, 30, 30, generator=torch.Generator().manual_seed(0)) < 0.025
    edges = edges | edges.mT | torch.eye(30, dtype=torch.bool)
    assert _components(edges).tolist() == [connected_components(graph.numpy())[1].tolist() for graph in edges]
