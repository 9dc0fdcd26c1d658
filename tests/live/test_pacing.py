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
    assert costs[:300].sum() < 130 and costs[-100:].sum() > 10


def test_a_long_batch_is_served_whole_on_its_second_night():
    times = (2 * HOUR + DAY * np.arange(2)[:, None] + np.arange(800) * 1.5).ravel()
    assert spending(times, 1600)[800:].all()


def test_with_no_horizon_exploring_follows_the_rounds_so_far():
    deployment, random, arms = tb.Deployment(list("abcd"), ["x"]), np.random.default_rng(0), []
    for _ in range(1000):
        arms.append((choice := deployment.act([random.random()])).arm)
        deployment.observe(choice.id, random.random() < (0.4 if choice.arm == "c" else 0.1))
    assert arms.count("c") > 800
