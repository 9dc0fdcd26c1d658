"""The estimators, against values worked by hand and a textbook's intervals."""

import numpy as np
import pytest
from scipy import stats

from torchbandit.evaluation.design import Design
from torchbandit.evaluation.estimates import Choices, Estimate, Observations

# The policy agrees with the log in rows 0 and 2, plays another arm in row 1, and nothing in row 3.
OBSERVATIONS = Observations(
    outcomes=np.array([[1, 3], [0, 9], [0, 1], [1, 9]], float),
    predicted=np.array([[0.75, 2], [0.5, 5], [0.25, 2], [0.5, 5]]),
    propensities=np.array([0.5, 0.2, 0.8, 0.1]),
    design=Design(np.ones(4)),
)
CHOICES = Choices(
    np.array([[0.75, 2], [0.5, 4], [0.25, 2], [0, 0]]), np.array([1.0, 0, 1, 0]), np.array([1.0, 1, 1, 0])
)


def as_logged(rewards):
    outcomes, ones = np.array(rewards, float)[:, None], np.ones(len(rewards))
    return Estimate(Choices(outcomes, ones, ones), Observations(outcomes, outcomes, ones, Design(ones)))


def test_the_doubly_robust_totals():
    estimate = Estimate(CHOICES, OBSERVATIONS)
    assert estimate.reward().value == 1.5 + 2 * (1 - 0.75) + 1.25 * (0 - 0.25)
    assert estimate.costs.tolist() == [8 + 2 * (3 - 2) + 1.25 * (1 - 2)]
    assert estimate.gain_over(as_logged([1, 0, 0, 1])).value == 1.6875 - 2


def test_the_self_normalised_total_and_the_effective_rows():
    estimate = Estimate(CHOICES, OBSERVATIONS)
    assert estimate.self_normalised == pytest.approx(3 * 2 / 3.25)
    assert estimate.effective_rows == pytest.approx(3.25**2 / (2**2 + 1.25**2))


def test_a_symmetric_reward_gets_students_interval():
    rewards = np.arange(21.0)
    expected = stats.ttest_1samp(rewards, 0).confidence_interval()
    assert as_logged(rewards).reward()[1:] == pytest.approx([21 * side for side in expected])


@pytest.mark.parametrize("clicks", [1, 3, 20])
def test_rare_clicks_get_wilsons_upper_end(clicks):
    expected = stats.binomtest(clicks, 5000).proportion_ci(method="wilson").high
    assert as_logged(np.arange(5000) < clicks).reward().high == pytest.approx(5000 * expected, rel=0.01)


def test_a_policy_is_no_different_from_itself():
    assert (estimate := Estimate(CHOICES, OBSERVATIONS)).gain_over(estimate) == (0, 0, 0)


def test_what_a_log_could_never_have_played_may_have_earned_anything():
    """The log had no choice. In 30 of its 100 rows the policy plays another arm, and the model guesses 0.5."""
    rewards, agrees = (np.arange(100.0) % 2)[:, None], np.arange(100) >= 30
    guesses = np.full((100, 1), 0.5)
    estimate = Estimate(
        Choices(guesses, 1.0 * agrees, np.ones(100)), Observations(rewards, guesses, np.ones(100), Design(np.ones(100)))
    )
    value, low, high = estimate.reward()
    assert (estimate.unsupported, value) == (0.3, 50)
    assert low < 35 and high > 65
