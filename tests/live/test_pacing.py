"""Who is served, and when the money goes, while little is known of the traffic."""

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import Clock
from torchbandit.live.periods import DAY, HOUR

COST, RATE = {"small": 1, "large": 12}, {"small": 0.4, "large": 0.9}


def spending(times, budget, rates=RATE, **settings):
    """What each request cost, at so many seconds after a midnight."""
    random, clock, costs = np.random.default_rng(0), Clock(), []
    terms = {"budget": {"usd": budget}, "max_consumption": {"usd": COST}, "period": "day", "clock": clock}
    deployment = tb.Deployment(list(COST), **terms | settings)
    for now in (clock.now + times).tolist():
        clock.now = now
        costs.append(COST.get((choice := deployment.act()).arm, 0))
        if choice.arm:
            deployment.observe(choice.id, rates[choice.arm] + random.normal(0, 0.1), {"usd": costs[-1]})
    return np.array(costs)


@pytest.mark.parametrize(("requests", "hour", "gap"), [(120, 0, 0), (120, 14, 3), (700, 23.5, 0.2)])
def test_a_batch_that_the_cheap_arm_can_cover_is_served_on_every_night(requests, hour, gap):
    times = (hour * HOUR + DAY * np.arange(3)[:, None] + gap * np.arange(requests)).ravel()
    nights = spending(times, 2.5 * requests).reshape(3, requests)
    assert nights.all()
    assert nights[2].sum() > 2 * requests  # by then the size is known, and the rest buys the better arm


def test_a_batch_that_is_a_little_larger_than_those_before_is_served():
    times = np.concatenate([night * DAY + np.arange(size) for night, size in enumerate([200, 200, 200, 215])])
    assert spending(times, 600)[-215:].all()


def test_nobody_is_refused_so_that_others_can_have_a_dear_arm():
    """Skipping most requests to pay for `large` would earn more."""
    costs = spending(np.arange(800) * DAY / 400, 800, {"small": 0.05, "large": 1.0}, horizon=400)[400:]
    assert (costs > 0).mean() > 0.95 and 700 < costs.sum() <= 800


def test_a_burst_does_not_buy_an_arm_that_loses():
    assert not spending(np.zeros(200), 5000, {"small": -1, "large": -1})[100:].mean() > 1


@pytest.mark.parametrize("requests", [400, 4000])
def test_a_tight_budget_lasts_through_a_first_day_of_steady_traffic(requests):
    times = np.sort(np.random.default_rng(1).uniform(0, DAY, requests))
    paced, told = (
        pd.Series(spending(times, requests / 4, **terms)).groupby(times // (6 * HOUR)).sum() / (requests / 4)
        for terms in ({}, {"period": None, "horizon": requests})
    )
    assert paced.tolist() == pytest.approx(told.tolist(), abs=0.1) and paced.sum() > 0.95


def test_a_batch_whose_size_is_given_is_paced_from_its_first_request():
    """Unpaced, the first half would take all 200."""
    costs = spending(np.arange(600.0), 200, horizon=600)
    assert costs[:300].sum() < 130 and costs[300:].sum() > 50 and costs[-50:].any()


def test_a_long_batch_is_served_whole_on_its_second_night():
    times = (2 * HOUR + DAY * np.arange(2)[:, None] + np.arange(800) * 1.5).ravel()
    assert spending(times, 1600)[800:].all()


def evenly(day, requests, start=0, end=24):
    return day * DAY + HOUR * np.linspace(start, end, requests, endpoint=False)


@pytest.mark.parametrize(
    "before",
    [[evenly(1, 20, 10, 10.1)], [evenly(day, 20, 10, 10.1) for day in (0, 1)], [evenly(1, 60)]],
    ids=["a smoke test", "two", "a quiet day"],
)
def test_a_launch_is_served_to_the_end_of_its_day(before):
    assert (spending(np.concatenate([*before, evenly(2, 1000)]), 2000)[-1000:] > 0).mean() > 0.97


def test_a_quiet_weekend_does_not_starve_monday():
    days = [evenly(day, 8, 10, 10.2) if day in (5, 6) else evenly(day, 300, 9, 17) for day in range(2, 8)]
    assert (spending(np.concatenate(days), 600)[-300:] > 0).mean() > 0.97


def test_a_slow_smoke_test_within_a_quarter_of_the_budget_is_served():
    assert spending(9 * HOUR + 8.0 * np.arange(150), 1000).all()


@pytest.mark.parametrize("skew", [0.25, -1])
def test_two_clocks_that_disagree_keep_the_pace(skew):
    times = np.concatenate([evenly(day, 400) for day in (1, 2)])
    costs = spending(times + skew * HOUR * (np.arange(800) % 2), 200)[400:]
    assert costs[200:].sum() == pytest.approx(100, abs=20)


def test_with_no_horizon_exploring_follows_the_rounds_so_far():
    deployment, random, arms = tb.Deployment(list("abcd"), ["x"]), np.random.default_rng(0), []
    for _ in range(1000):
        arms.append((choice := deployment.act([random.random()])).arm)
        deployment.observe(choice.id, random.random() < (0.4 if choice.arm == "c" else 0.1))
    assert arms.count("c") > 800
