"""The test of whether arms differ: its level and its power."""

import numpy as np
import pytest
from scipy.stats import chi2, chi2_contingency

from tests.offline.logs import NOISE, clicks, frame, lines
from torchbandit.offline.differences import differences
from torchbandit.offline.serial import Timing


def p_value(log, fixed_effects=False):
    features = log.drop(columns=["arm", "reward"]).to_numpy(float)
    apart = Timing(np.full(len(log), np.inf), is_panel=False)
    return differences(features, log[["reward"]].to_numpy(), log.arm.to_numpy(), apart, fixed_effects).p_values.item()


@pytest.mark.parametrize("kind", NOISE)
def test_equal_arms_are_not_called_different(kind):
    for seed, (rows, fixed_effects) in enumerate([(4000, False), (1000, True)]):
        assert p_value(NOISE[kind](np.random.default_rng(seed), rows), fixed_effects) > 0.01


def test_with_many_plays_it_is_pearsons_test_corrected_for_being_one_of_four():
    table = np.array([[4800, 5200], [5000, 5000], [5150, 4850]])
    log = frame(np.repeat([0, 1, 2], 10_000), np.repeat([0, 1] * 3, table.ravel()))
    assert chi2.isf(p_value(log) / 4, 2) == pytest.approx(chi2_contingency(table).statistic, rel=0.005)


def test_an_arm_with_one_lucky_play_does_not_stand_out():
    arms = np.repeat(range(4), [1, 500, 500, 500])
    assert p_value(frame(arms, arms == 0)) > 0.001


def test_a_few_plays_that_agree_prove_nothing_and_a_dozen_do():
    few, dozen = (np.repeat([0, 1], plays) for plays in (3, 12))
    assert p_value(frame(few, few)) > 0.03  # fair coins do this once in 32
    assert p_value(frame(dozen, dozen)) < 0.001


def test_a_large_difference_shows_in_ten_plays_an_arm():
    assert p_value(lines(np.random.default_rng(0), [0, 4, 8], 0, plays=10)) < 0.001


@pytest.mark.parametrize("column", ["reward", "x"])
def test_one_freak_value_hides_no_difference(column):
    log = lines(np.random.default_rng(0), 0, [0, 1], plays=150)
    log.loc[7, column] = 1e7
    assert p_value(log) < 0.001


def test_a_difference_that_lies_in_rare_large_values_is_found():
    random = np.random.default_rng(0)
    log = clicks(random, [0.001, 0.012], plays=4000)
    assert p_value(log.assign(reward=log.reward + 0.001 * random.normal(size=len(log)))) < 0.001
