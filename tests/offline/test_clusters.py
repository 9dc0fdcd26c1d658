import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import torchbandit as tb
from tests.offline.logs import clicks, labels, lines
from torchbandit.clusterers import ClassifierLasso, GivenClusters, KRegressions, OneCluster, OnePerArm
from torchbandit.data import read_log
from torchbandit.live import cluster_log


def planted(slopes, rows=3000, seed=0):
    """Arm i earns 5 + slopes[i] x age + 2 if paid, and costs 0.001 x age, with noise."""
    random = np.random.default_rng(seed)
    arms, age = random.integers(len(slopes), size=rows), random.uniform(20, 70, rows)
    paid = random.random(rows) < 0.3
    return pd.DataFrame(
        {
            "arm": [f"offer {arm}" for arm in arms],
            "age": age,
            "plan": np.where(paid, "paid", "free"),
            "reward": 5 + np.take(slopes, arms) * age + 2 * paid + random.normal(size=rows),
            "cost_usd": 0.001 * age + random.uniform(-0.01, 0.01, rows),
        }
    )


def cells(report, column="estimate"):
    return report.coefficients.set_index(["cluster", "outcome", "feature"])[column].sort_index()


SLOPES, LABELS = [-0.1, 0.1, 0.1, 0.3, -0.1, 0.1, 0.1, -0.1, 0.3], [1, 0, 0, 2, 1, 0, 0, 1, 2]


def test_two_planted_clusters_are_found():
    assert cluster_log(planted([0.1, 0.3, 0.3, 0.1, 0.3])).arms.cluster.tolist() == [1, 0, 0, 1, 0]


def test_three_planted_clusters_are_found():
    assert cluster_log(planted(SLOPES)).arms.cluster.tolist() == LABELS


def test_a_cluster_of_arms_that_differ_is_called_an_average():
    report = cluster_log(planted([0.1, 0.1, 0.3, 0.31]), GivenClusters([0, 0, 1, 1]))
    assert report.uneven == [[], ["reward"]]
    assert str(report).count("These arms still differ in reward") == 1


def test_coefficients_are_in_the_logs_units_and_the_largest_cluster_is_first():
    report = cluster_log(planted(SLOPES), GivenClusters([2 - label for label in LABELS]))
    assert report.arms.cluster.tolist() == LABELS
    assert report.baselines == ["plan=free"]
    for row in report.coefficients.itertuples():
        truth = {
            "reward": {"intercept": 5, "age": [0.1, -0.1, 0.3][row.cluster], "plan=paid": 2},
            "cost_usd": {"intercept": 0, "age": 0.001, "plan=paid": 0},
        }[row.outcome][row.feature]
        assert abs(row.estimate - truth) < 4 * row.standard_error
    assert "9 arms in 3 clusters, from 3,000 plays" in str(report)
    assert "does not separate" not in str(report)


def test_arms_that_are_all_alike_are_reported_as_not_separated():
    report = cluster_log(planted([0.1] * 9).drop(columns="cost_usd"))
    assert set(report.arms.cluster) == {0}
    assert "The log does not separate these arms" in str(report)


def test_estimates_and_errors_match_scipy_where_noise_is_smallest_at_the_ends():
    frame = planted([0.1], rows=200)[["arm", "age"]]
    frame["reward"] = frame.age + np.random.default_rng(1).normal(size=200) * (26 - abs(frame.age - 45))
    report, line = cluster_log(frame, OneCluster()), linregress(frame.age, frame.reward)
    assert report.coefficients.estimate.tolist() == pytest.approx([line.intercept, line.slope])
    assert report.coefficients.standard_error.tolist() == pytest.approx([line.intercept_stderr, line.stderr])


def test_errors_are_whites_where_those_are_larger():
    """The slope is a difference of two means. Its variance is (0 / 6^2 + 18 / 2^2) x 8 / (8 - 2) = 6."""
    frame = pd.DataFrame({"arm": "a", "dose": [0] * 6 + [1] * 2, "reward": [1] * 6 + [2, 8]})
    report = cluster_log(frame, OneCluster())
    assert cells(report)[0, "reward", "dose"] == pytest.approx(4)
    assert cells(report, "standard_error")[0, "reward", "dose"] == pytest.approx(6**0.5)


def test_what_a_clusters_plays_cannot_tell_is_not_given_a_number():
    frame = planted([0.1, 0.1]).query("arm == 'offer 0' or plan == 'free'").assign(months=lambda rows: 12 * rows.age)
    report = cluster_log(frame, OnePerArm())
    unknown = cells(report)[cells(report).isna()]
    assert list(unknown.index) == [(1, "cost_usd", "plan=paid"), (1, "reward", "plan=paid")]
    assert len({"age", "months"} & set(report.baselines)) == 1
    assert "nan" not in str(report)


@pytest.mark.parametrize("given", [[0, -1], [-1, -1]])
def test_unassigned_arms_are_listed(given):
    report = cluster_log(planted([0.1, 0.1], rows=50), GivenClusters(given))
    assert report.arms.cluster.tolist() == given
    assert "offer 1" in str(report).partition("In no cluster")[2]


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"arm": ["a"], "reward": [1]}),
        pd.DataFrame({"arm": list("abcabc"), "reward": 0, "cost_usd": 0, "x": range(6)}),
        pd.DataFrame({"arm": ["\x1b[2J", "b"], "reward": [1, 0], "x": [1e18, 3], "y": [2, 1]}),
    ],
    ids=["one row", "all zeros", "fewer rows than features"],
)
def test_a_degenerate_log_prints_cleanly(frame):
    text = str(cluster_log(frame))
    assert f"from {len(frame)} play" in text
    assert not any(junk in text for junk in ("nan", "inf", "\x1b"))


def test_a_log_scaled_by_rank_has_no_units_to_report():
    with pytest.raises(tb.InputError, match="scaling='linear'"):
        cluster_log(read_log(planted([0.1], rows=50)))


@pytest.mark.parametrize("clusterer", [None, KRegressions()], ids=["default", "KRegressions"])
def test_no_origin_changes_a_cluster_or_a_slope(clusterer):
    near = planted(SLOPES, rows=600)
    far = near.assign(age=near.age + 1.7e9, reward=near.reward - 1e10)
    near, far = cluster_log(near, clusterer), cluster_log(far, clusterer)
    assert far.arms.cluster.tolist() == near.arms.cluster.tolist() and near.arms.cluster.max() == 2
    slopes = near.coefficients.feature != "intercept"
    pd.testing.assert_frame_equal(far.coefficients[slopes], near.coefficients[slopes], rtol=1e-3)
    assert len(set(re.findall(r"mean reward (.*)", str(far)))) == 3


def test_fixed_effects_match_a_regression_with_an_indicator_for_each_arm():
    frame = lines(np.random.default_rng(0), [9, -4, 30], 2, plays=7).assign(size=lambda rows: rows.arm / 10)
    report = cluster_log(frame, OneCluster(), fixed_effects=True)
    design = np.column_stack([frame.x, np.eye(3)[frame.arm]])
    influence = np.linalg.pinv(design)
    squares = np.square(frame.reward - design @ influence @ frame.reward) * 21 / (21 - 4)
    variance = max(np.square(influence[0]).sum() * squares.mean(), np.square(influence[0]) @ squares)
    assert report.coefficients.feature.tolist() == ["x"] and report.baselines == ["size"]
    assert report.coefficients.estimate.item() == pytest.approx(influence[0] @ frame.reward)
    assert report.coefficients.standard_error.item() == pytest.approx(variance**0.5)
    assert report.uneven == [[]]


@pytest.mark.parametrize("clusterer", [None, ClassifierLasso(2, steps=5)], ids=["default", "ClassifierLasso"])
def test_fixed_effects_find_groups_of_slopes_under_any_levels(clusterer):
    random, groups = np.random.default_rng(1), [0] * 10 + [1] * 6
    frame = lines(random, 100 * random.normal(size=16), 1.5 * np.array(groups), plays=40)
    assert labels(cluster_log(frame, clusterer, fixed_effects=True)).tolist() == groups


@pytest.mark.parametrize(("value", "message"), [(True, "no feature varies"), ("yes", "must be true or false")])
def test_fixed_effects_that_cannot_work_are_refused(value, message):
    with pytest.raises(tb.InputError, match=message):
        cluster_log(pd.DataFrame({"arm": list("aabb"), "x": [1, 1, 2, 2], "reward": range(4)}), fixed_effects=value)


def test_one_cluster_of_arms_that_differ_is_not_called_inseparable():
    text = str(cluster_log(lines(np.random.default_rng(0), 0, [-1, 1], plays=50), OneCluster()))
    assert "These arms differ" in text and "still differ in reward" in text and "does not separate" not in text


def test_clusters_that_were_forced_on_noise_are_called_into_doubt():
    random = np.random.default_rng(0)
    assert "may be chance" in " ".join(str(cluster_log(clicks(random, [0.1] * 8, 100), KRegressions(2))).split())
    assert "chance" not in str(cluster_log(clicks(random, [0.1, 0.6] * 4, 100), KRegressions(2)))
