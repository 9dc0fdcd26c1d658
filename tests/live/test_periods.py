"""Budgets that renew by the clock."""

import math
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest

import torchbandit as tb
from tests.live.common import ROW, Clock, at, pay, play, refused, router, saved_state, spender
from torchbandit.live.periods import DAY, HOUR, Calendar
from torchbandit.live.traffic import Traffic

MONDAY = Clock().now


@pytest.mark.parametrize(
    ("period", "timezone", "start", "end"),
    [
        ("day", "UTC", "2026-06-01T00:00Z", "2026-06-02T00:00Z"),
        ("day", "America/New_York", "2026-03-08T05:00Z", "2026-03-09T04:00Z"),  # 23 hours
        ("day", "America/New_York", "2026-11-01T04:00Z", "2026-11-02T05:00Z"),  # 25 hours
        ("day", "America/Santiago", "2024-09-07T12:00Z", "2024-09-08T04:00Z"),  # the next day has no midnight
        ("day", "America/Havana", "2024-11-03T04:30Z", "2024-11-04T05:00Z"),  # this one has two
        ("hour", "America/New_York", "2026-11-01T05:10Z", "2026-11-01T06:00Z"),  # the first of two 1 a.m.s
        ("hour", "Asia/Kathmandu", "2026-06-01T00:00Z", "2026-06-01T00:15Z"),
        ("week", "Europe/Berlin", "2026-03-25T12:00Z", "2026-03-29T22:00Z"),
        ("month", "UTC", "2027-01-31T12:00Z", "2027-02-01T00:00Z"),
        ("month", "UTC", "2027-02-01T00:00Z", "2027-03-01T00:00Z"),
        ("month", "UTC", "2028-02-28T12:00Z", "2028-03-01T00:00Z"),
        ("month", "Asia/Tokyo", "2026-12-31T15:00Z", "2027-01-31T15:00Z"),
        (timedelta(minutes=90), "UTC", "2026-06-01T00:07Z", "2026-06-01T01:37Z"),
    ],
)
def test_a_budget_renews_at_the_boundary_and_not_before(period, timezone, start, end):
    deployment = spender(period=period, timezone=timezone, clock=(clock := Clock(start)))
    pay(deployment)
    clock.now = at(end) - 0.001
    assert deployment.spent["usd"] == 4
    clock.now = at(end)
    assert deployment.spent["usd"] == 0


def test_idle_periods_save_nothing_up_and_keep_their_boundaries():
    deployment = spender(period=timedelta(hours=2), clock=(clock := Clock()))
    deployment.top_up({"usd": 50})
    clock.now += 1001 * HOUR
    pay(deployment)
    assert (deployment.budget["usd"], deployment.spent["usd"]) == (100, 4)
    clock.now += HOUR
    assert deployment.spent["usd"] == 0


def test_a_clock_that_steps_back_and_forth_renews_once():
    deployment, spent = spender(period="day", clock=(clock := Clock("2026-06-01T23:59Z"))), []
    for step in (0, 120, -120, 120, -40 * DAY, 40 * DAY):
        clock.now += step
        pay(deployment)
        spent.append(deployment.spent["usd"])
    assert spent == [4, 4, 8, 12, 16, 20]


@pytest.mark.parametrize("ending", ["observe", "expire", "lapse"])
def test_a_play_belongs_to_the_period_of_its_decision(ending):
    deployment = spender(period="day", clock=(clock := Clock("2026-06-01T23:59Z")), budget={"usd": 5, "seconds": 99})
    id = play(deployment)
    clock.now += HOUR if ending == "lapse" else 120
    pay(deployment, 2)
    if ending != "lapse":
        deployment.expire(id) if ending == "expire" else deployment.observe(id, 1.0, {"usd": 3, "seconds": 1})
    assert (deployment.pending, deployment.spent["usd"], deployment.reserved["usd"]) == ([], 2, 0)
    clock.now = at("2026-06-01T12:00Z")
    assert deployment.spent["usd"] == (3 if ending == "observe" else 4)


@pytest.mark.parametrize("amount", [0, 2])
def test_a_cut_leaves_the_free_arm_and_outlasts_the_period(amount):
    bounds = {"usd": {"small": 0, "large": 4}, "seconds": 8}
    budget, clock = {"usd": 10_000, "seconds": 10_000}, Clock()
    deployment = router(period="day", clock=clock, budget=budget, max_consumption=bounds)
    for _ in range(5):
        pay(deployment)
        deployment.observe(play(deployment, "small"), 0.5, {"usd": 0, "seconds": 1})
    deployment.set_budget({"usd": amount})
    for _ in range(2):
        for _ in range(10):
            choice = deployment.act(ROW)
            assert choice.arm == "small"
            deployment.observe(choice.id, 0.5, {"usd": 0, "seconds": 1})
        assert deployment.budget == {"usd": amount, "seconds": 10_000}
        clock.now += DAY
    deployment.set_budget(budget)
    assert "large" in {deployment.act(ROW).arm for _ in range(5)}


def test_a_budget_may_start_at_0():
    deployment = router(
        budget={"usd": 0, "seconds": 99}, max_consumption={"usd": {"small": 0, "large": 4}, "seconds": 8}
    )
    assert {deployment.act(ROW).arm for _ in range(8)} == {"small"}
    assert deployment.act(ROW, ["large"]).reason == "exhausted"


def test_a_saved_deployment_renews_when_it_would_have(tmp_path):
    deployment = spender(period="day", timezone="Asia/Tokyo", clock=(clock := Clock("2026-06-01T14:00Z")))
    pay(deployment)
    deployment.save(tmp_path / "router.pt")
    loaded = tb.Deployment.load(tmp_path / "router.pt", clock=clock)
    assert loaded.spent["usd"] == 4
    clock.now += HOUR
    assert loaded.spent["usd"] == 0


def rates(start, end):
    """For each hour between two times. The afternoon has nine times the night's, and a weekend half."""
    hours = np.arange(start - MONDAY, end - MONDAY, HOUR) / HOUR
    return 125 * (1 + 0.8 * np.cos((hours - 15) * np.pi / 12)) * np.where(hours // 24 % 7 >= 5, 0.5, 1)


def watch(traffic, start, end):
    random = np.random.default_rng(0)
    hours = np.repeat(np.arange(start, end, HOUR), random.poisson(rates(start, end)))
    for time in np.sort(hours + HOUR * random.random(len(hours))).tolist():
        traffic.count(time, traffic.calendar.end(time, time))


@pytest.mark.parametrize(
    ("period", "guess", "day"),
    [("day", 10, 3.25), ("day", 10**6, 3.75), ("day", 1000, 19.0), ("week", 1000, 18.5), ("month", 1000, 14.5)],
)
def test_the_forecast_learns_the_volume_and_the_shape(period, guess, day):
    calendar, now = Calendar(period, "UTC"), MONDAY + day * DAY
    traffic, end = Traffic(calendar, guess), calendar.end(now, now)
    watch(traffic, MONDAY, now)
    assert traffic.to_come(now, end).sure == pytest.approx(rates(now, end).sum(), rel=0.12)


def test_an_outage_does_not_lower_the_forecast():
    traffic, now = Traffic(Calendar("day", "UTC"), 1000), MONDAY + 9 * DAY
    watch(traffic, MONDAY, now - 5 * DAY)
    watch(traffic, now, now + HOUR)
    assert traffic.to_come(now + HOUR, now + DAY).sure == pytest.approx(rates(now + HOUR, now + DAY).sum(), rel=0.12)


@pytest.mark.parametrize(
    ("period", "every", "gap"),
    [("week", 7 * DAY, 1), ("day", 2 * DAY, 1), ("day", DAY, 0), ("hour", HOUR, 0.1), (60.0, 300, 0.1)],
)
def test_batches_are_counted_down(period, every, gap):
    traffic = Traffic(calendar := Calendar(period, "UTC"), 1000)
    for time in [MONDAY + batch * every + request * gap for batch in range(4) for request in range(200)][:-50]:
        traffic.count(time, end := calendar.end(time, MONDAY))
    assert traffic.to_come(time, end).sure == 50


def test_requests_that_are_rarer_than_periods_are_not_taken_for_a_flood():
    traffic = Traffic(calendar := Calendar(60.0, "UTC"), 1000)
    for time in MONDAY + 90 * np.arange(50.0):
        traffic.count(time, end := calendar.end(time, MONDAY))
    assert traffic.to_come(time, end).sure < 2


def drain(deployment):
    """The dollars that it will spend now, four at a time."""
    spent = 0
    while (choice := deployment.act(ROW, ["large"])).arm:
        deployment.observe(choice.id, 1.0, {"usd": 4, "seconds": 1})
        spent += 4
    return spent


@pytest.mark.parametrize("days", [1, 3, 4000])
def test_a_clock_that_is_ahead_for_a_while_renews_nothing_twice_and_stalls_nothing(days, caplog):
    deployment = spender(period="day", clock=(clock := Clock("2026-06-01T12:00Z")), budget={"usd": 20, "seconds": 99})
    pay(deployment)
    clock.now += days * DAY
    play(deployment)
    clock.now -= days * DAY
    assert drain(deployment) == 12  # what went under the wrong clock was spent today too
    assert caplog.text.count("behind the latest entry") == 1
    play(deployment, "small", max_consumption={"usd": 0})
    spent = []
    for _ in range(4):
        clock.now += DAY
        spent.append(drain(deployment))
    assert spent == [16 if day == days else 20 for day in range(1, 5)] and deployment.pending == []


@pytest.mark.parametrize("wrong", [0.0, MONDAY - DAY, MONDAY - 40 * DAY])
def test_a_clock_that_is_reset_brings_no_fresh_budget(wrong):
    deployment = spender(period="day", clock=(clock := Clock()), budget={"usd": 20, "seconds": 99})
    pay(deployment)
    clock.now = wrong
    pay(deployment)
    clock.now = MONDAY + HOUR
    assert drain(deployment) == 12
    clock.now += DAY
    assert drain(deployment) == 20


def daily(moment="2026-06-01T12:00Z"):
    return spender(period="day", clock=(clock := Clock(moment)), budget={"usd": 20, "seconds": 99}), clock


def test_a_clock_that_goes_back_to_an_idle_day_brings_no_fresh_budget():
    deployment, clock = daily()
    for days, spent in ((0, 20), (2, 20), (-1, 0), (1, 0), (1, 20)):
        clock.now += days * DAY
        assert drain(deployment) == spent


def test_a_day_that_a_clock_far_ahead_has_drained_takes_nothing_from_tomorrow():
    deployment, clock = daily()
    for days in (0, 30, -29, 1):
        clock.now += days * DAY
        assert drain(deployment) == 20


def test_a_founders_clock_that_is_ahead_costs_later_days_no_more_than_it_spent():
    deployment, clock = daily("2026-06-03T12:00Z")
    pay(deployment)
    for days, spent in ((-2, 16), (1, 20), (1, 16), (1, 20)):
        clock.now += days * DAY
        assert drain(deployment) == spent


@pytest.mark.parametrize("seed", range(5))
def test_whatever_a_clock_does_no_period_has_more_than_its_budget(seed):
    random, spent = np.random.default_rng(seed), Counter()
    deployment = spender(period="day", clock=(clock := Clock()), budget={"usd": 12, "seconds": 99})
    for day in random.integers(0, 6, 60).tolist():
        clock.now = MONDAY + day * DAY + random.uniform(HOUR, 23 * HOUR)
        spent[day] += 4 * (deployment.act(ROW, ["large"]).arm is not None)
    assert max(spent.values()) == 12


@pytest.mark.parametrize("in_a_store", [False, True])
def test_reading_under_a_wrong_clock_changes_nothing(tmp_path, in_a_store):
    deployment = spender(period="day", clock=(clock := Clock()), store=tmp_path / "router.db" if in_a_store else None)
    id, before = play(deployment), saved_state(deployment)
    clock.now += 30 * DAY
    assert (deployment.pending, deployment.spent["usd"], deployment.reserved["usd"]) == ([], 0, 0)
    assert deployment.budget and deployment.prices and deployment.overruns and deployment.arms
    assert not in_a_store or deployment.history(everything=True)["status"].tolist() == ["expired"]
    assert saved_state(deployment) == before
    clock.now = MONDAY
    assert (deployment.pending, deployment.reserved["usd"]) == ([id], 4)


@pytest.mark.parametrize("forecast", [200, 600])
def test_a_first_month_with_a_wrong_forecast_spends_its_budget_and_lasts(forecast):
    """The budget buys the better arm for about a third of the 300 requests."""
    bounds = {"usd": {"small": 1, "large": 4}}
    deployment = router(
        budget={"usd": 600}, max_consumption=bounds, period="month", horizon=forecast, clock=(clock := Clock())
    )
    arms = []
    for clock.now in (MONDAY + np.arange(300) * DAY / 10).tolist():
        arms.append((choice := deployment.act(ROW)).arm)
        if choice.arm:
            deployment.observe(choice.id, {"small": 0.6, "large": 1}[choice.arm], {"usd": bounds["usd"][choice.arm]})
    assert 540 <= deployment.spent["usd"] <= 600
    assert arms[-10:].count(None) <= 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": "daily"}, "period must be 'hour', 'day'"),
        ({"period": 3600}, "or a timedelta, got 3600"),
        ({"period": timedelta()}, "from a millisecond"),
        ({"period": "day", "timezone": "Mars/Olympus"}, "timezone must be a name"),
        ({"period": "day", "timezone": "../passwd"}, "timezone must be a name"),
        ({"clock": 17}, "clock must be a function"),
        ({"clock": lambda: 1.8e12}, "clock must give Unix seconds"),
        ({"expire_after": timedelta(seconds=-1)}, "expire_after must be from"),
    ],
)
def test_terms_that_make_no_sense_are_refused(changes, message):
    with pytest.raises(tb.InputError, match=message):
        router(**changes)


def test_a_broken_clock_changes_nothing():
    deployment = spender(period="day", clock=(clock := Clock()))
    with refused(deployment, "clock must give Unix seconds, as time.time does, got nan"):
        good, clock.now = clock.now, math.nan
        try:
            deployment.act(ROW)
        finally:
            clock.now = good
