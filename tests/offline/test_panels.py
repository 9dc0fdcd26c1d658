"""Panels: empty cells, the order of the rows, and noise that persists."""

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.offline.logs import labels, lines, panel, with_gaps, with_white_noise
from torchbandit.clusterers import KRegressions, OneCluster
from torchbandit.data import read_log
from torchbandit.live import cluster_log


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_empty_cells_give_what_the_complete_rows_give(fixed_effects, tmp_path):
    random = np.random.default_rng(0)
    log = with_gaps(random, [0.8, 1.6] * 4, 0.2)
    log["z"] = np.where(random.random(len(log)) < 0.2, np.nan, random.normal(size=len(log)))
    log.to_csv(tmp_path / "log.csv", index=False)
    expected = cluster_log(log.dropna(), fixed_effects=fixed_effects)
    for source in (log, tmp_path / "log.csv", read_log(log, scaling="linear")):
        report = cluster_log(source, fixed_effects=fixed_effects)
        pd.testing.assert_frame_equal(report.arms, expected.arms)
        assert report.coefficients.estimate.tolist() == pytest.approx(expected.coefficients.estimate.tolist())
        assert f"{len(log) - len(log.dropna())} of 240 rows are left out" in " ".join(report.notes)
        assert not report.baselines and "median" not in " ".join(report.notes)


@pytest.mark.parametrize("clusterer", [None, KRegressions(2)], ids=["default", "KRegressions"])
def test_an_arm_with_no_complete_row_is_in_no_cluster(clusterer):
    log = lines(np.random.default_rng(0), 0, [0, 0, 0, 0, 2, 2], plays=30)
    log.loc[log.arm == 1, "x"] = np.nan
    report = cluster_log(log, clusterer, fixed_effects=True)
    assert labels(report).tolist() == [0, -1, 0, 0, 1, 1]
    assert "With no complete row: 1 arm" in str(report) and "nan" not in str(report)


def test_a_column_that_leaves_too_few_rows_is_refused():
    with pytest.raises(tb.InputError, match="--ignore size"):
        cluster_log(with_gaps(np.random.default_rng(0), [1] * 10, 0.95))


@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize(("periods", "persistence"), [(40, 0.8), (6, 0.95), (40, np.linspace(0, 0.95, 30))])
def test_persistent_noise_is_no_difference(periods, persistence, fixed_effects):
    log = panel(np.random.default_rng(0), [1] * 30, periods, persistence)
    assert cluster_log(log, fixed_effects=fixed_effects).p_value > 0.01


def test_slow_noise_that_a_short_panel_hardly_shows_is_no_difference():
    logs = (panel(np.random.default_rng(seed), [1] * 15, 12, 0.9, noise=with_white_noise) for seed in range(12))
    assert min(cluster_log(log).p_value for log in logs) > 0.001


@pytest.mark.parametrize(("levels", "periods"), [([0] * 25 + [2] * 15, 10), ([0, 0, 3], 28)])
def test_levels_that_fall_into_groups_or_lie_far_apart_are_no_slow_noise(levels, periods):
    log = panel(np.random.default_rng(0), 1, periods, 0, levels)
    assert labels(cluster_log(log)).tolist() == np.sign(levels).tolist()


@pytest.mark.parametrize("persistence", [0, 0.3, 0.7])
def test_no_noise_explains_a_gap_of_many_times_its_size(persistence):
    for random in map(np.random.default_rng, range(6)):
        assert labels(cluster_log(panel(random, 1, 28, persistence, [0, 0, 30]))).tolist() == [0, 0, 1]


@pytest.mark.parametrize("periods", [2, 3])
def test_a_line_through_an_arms_few_plays_proves_no_slope_of_its_own(periods):
    log = panel(np.random.default_rng(0), [1] * 40, periods, 0, np.arange(40))
    assert cluster_log(log, fixed_effects=True).p_value > 0.01


@pytest.mark.parametrize("clock", ["round", "year", "date", "year and month", "the rows"])
def test_the_order_in_time_is_found(clock):
    log = panel(np.random.default_rng(0), [1] * 20, 36, 0.9)
    t = log.pop("round")
    times = {
        "round": {"round": t},
        "year": {"year": 1980 + t},
        "date": {"date": (pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D")).astype(str)},
        "year and month": {"year": 2000 + t // 12, "month": 1 + t % 12},
    }
    log = log.assign(**times[clock]).sample(frac=1, random_state=0) if clock in times else log.iloc[t.argsort()]
    report = cluster_log(log, fixed_effects=True)
    assert report.p_value > 0.01 and report.notes[-1].endswith(f"order of {clock}")


def test_rows_sorted_by_reward_hide_no_difference():
    log = lines(np.random.default_rng(0), [0, 0, 1], 1, plays=100).sort_values("reward")
    assert labels(cluster_log(log)).tolist() == [0, 0, 1]


def test_groups_are_found_under_persistent_noise():
    groups = np.repeat([0, 1], [12, 8])
    log = panel(np.random.default_rng(0), 1.5 * groups, 40, 0.9)
    assert labels(cluster_log(log, fixed_effects=True)).tolist() == groups.tolist()


def test_the_error_matches_the_planted_covariance():
    log = panel(np.random.default_rng(0), [1] * 4, 500, 0.8)
    x = (log.x - log.groupby("arm").x.transform("mean")).to_numpy().reshape(4, -1)
    covariance = 0.8 ** np.abs(np.subtract.outer(range(500), range(500)))
    expected = np.sqrt((x @ covariance * x).sum()) / np.square(x).sum()
    report = cluster_log(log, OneCluster(), fixed_effects=True)
    assert report.coefficients.standard_error.item() == pytest.approx(expected, rel=0.12)


def test_losing_most_rows_to_many_gaps_is_refused():
    log = lines(random := np.random.default_rng(0), 0, [1, 2] * 6, 300)
    gappy = np.where(random.random((len(log), 10)) < 0.25, np.nan, random.normal(size=(len(log), 10)))
    with pytest.raises(tb.InputError, match=r"too few to compare the arms.*--ignore z"):
        cluster_log(log.join(pd.DataFrame(gappy).add_prefix("z")))


def test_a_date_that_can_be_read_in_two_ways_is_no_reason_to_refuse():
    log = lines(random := np.random.default_rng(0), 0, [1, 2] * 3, 100)
    log["signup_date"] = [f"{day:02}/{month:02}/2025" for day, month in random.integers(1, 13, (len(log), 2))]
    assert labels(cluster_log(log)).tolist() in ([0, 1] * 3, [1, 0] * 3)
