"""The clusters that `cluster_log` finds when it is given no clusterer."""

import numpy as np
import pytest

from tests.offline.logs import clicks, labels, lines
from torchbandit.live import cluster_log


@pytest.mark.parametrize(
    ("rates", "expected"), [([0.1, 0.2, 0.3], [0, 1, 2]), ([0.2, 0.1, 0.1, 0.2, 0.1], [1, 0, 0, 1, 0])]
)
def test_few_arms_are_grouped_by_their_rates(rates, expected):
    report = cluster_log(clicks(np.random.default_rng(0), rates, plays=1500))
    assert labels(report).tolist() == expected
    assert not any(report.uneven) and report.p_value < 0.001


def test_one_odd_arm_is_found_among_many():
    assert labels(cluster_log(lines(np.random.default_rng(0), [1] + [0] * 29, 1, plays=80))).tolist() == [1] + [0] * 29


def test_a_group_that_the_first_cut_goes_through_is_put_together_again():
    groups = np.repeat([1, 0, 2], [10, 20, 10])
    log = lines(np.random.default_rng(0), np.array([0, -1, 1])[groups], 0, plays=50)
    assert labels(cluster_log(log)).tolist() == groups.tolist()


def test_cheap_arms_are_told_apart_beside_costly_ones():
    random = np.random.default_rng(0)
    log = lines(random, 0, [0] * 6, plays=60)
    log["cost_usd"] = np.take([1e-5, 1e-4, 1.0] * 2, log.arm) * random.lognormal(0, 0.5, len(log))
    report = cluster_log(log)
    assert labels(report).tolist() == [0, 1, 2] * 2
    assert report.arms.probability.min() > 0.9


def test_arms_that_differ_by_degrees_are_one_cluster_and_the_report_says_that_they_differ():
    random = np.random.default_rng(0)
    report = cluster_log(lines(random, 0.5 * random.normal(size=40), 1, plays=50))
    assert not labels(report).any() and report.uneven == [["reward"]]
    assert "no distinct groups" in str(report) and "does not separate" not in str(report)


def test_an_arm_half_way_between_two_clusters_is_in_doubt():
    log = lines(np.random.default_rng(0), [0, 0, 1, 1, 0], 0, plays=300).drop(columns="x").iloc[:1201].copy()
    log.loc[1200, "reward"] = log.reward[:1200].mean()
    assert cluster_log(log).arms.probability.tolist() == pytest.approx([1, 1, 1, 1, 0.5], abs=0.01)
