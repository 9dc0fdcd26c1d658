"""The caller's own ids, a request's own bounds, and bills that are late or wrong."""

import copy
import decimal
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, play, refused, router, saved_state, spender


def test_a_retried_act_and_a_retried_observe_count_once():
    once, twice = router(), router()
    for number in range(12):
        for deployment in (once, twice, twice):
            choice = deployment.act({"length": number}, id=f"request-{number}")
            deployment.observe(choice.id, consumption={"usd": 0.5})
        for deployment in (once, twice, twice):
            assert deployment.observe(choice.id, 1.0, {"usd": 0.5, "seconds": 2}).complete
    assert twice.spent == {"usd": 6, "seconds": 24}
    assert saved_state(once) == saved_state(twice)


def test_a_retried_act_gives_the_first_choice_even_after_more_was_learned():
    deployment = router()
    pay(deployment)
    first = deployment.act(ROW, id="a")
    for _ in range(10):
        pay(deployment, 1, "small")
    again = deployment.act({"length": 3.0, "sent": "again"}, id="a")
    assert (again.arm, again.propensity, str(again)) == (first.arm, first.propensity, str(first))
    assert again.repeated and not first.repeated
    assert again.table().equals(first.table())


def test_a_retry_is_known_after_the_arms_have_changed():
    deployment = spender()
    rows = pd.DataFrame({"length": [1, 2]}, index=["small", "large"])
    first = deployment.act(rows, ["large", "small"], id="a")
    deployment.add_arm("medium", {"usd": 2, "seconds": 8})
    deployment.retire_arm(first.arm)
    assert deployment.act(rows[::-1], ["small", "large"], id="a").arm == first.arm


@pytest.mark.parametrize(("budget", "price"), [(0.6, 0.2), (1.1, 0.1), (4.35, 0.29), (9.9e-7, 3.3e-8), (3e15, 1e14)])
@pytest.mark.parametrize("waits", [False, True])
def test_amounts_add_up_as_they_are_written(budget, price, waits):
    deployment = tb.Deployment(["a"], budget={"usd": budget}, max_consumption={"usd": price}, horizon=1)
    plays = 0
    with decimal.localcontext(prec=2):
        while (choice := deployment.act()).arm:
            plays += 1
            if not waits:
                deployment.observe(choice.id, 1.0, {"usd": price})
    assert plays == round(budget / price)
    assert (deployment.reserved if waits else deployment.spent) == {"usd": budget}


def test_a_change_that_is_sent_twice_counts_once(store):
    first, second = (spender(store=store) for _ in range(2))
    for each in (first, second):
        each.new_period({"usd": 0.1}, id="week 2")
        each.top_up({"usd": 4.1}, id="week 2")
        assert each.budget["usd"] == 4.2
        each.act(ROW, ["large"])
    first.prune(timedelta())
    with refused(late := tb.Deployment.open(store), "top_up 'week 2' has been done with other arguments"):
        late.top_up({"usd": 5}, id="week 2")
    assert late.reserved["usd"] == 4


def test_categories_that_the_encoder_has_not_seen_are_still_different_requests():
    deployment = spender(features=pd.DataFrame({"page": ["home", "cart"] * 5}))
    assert not deployment.act({"page": "new"}, id="visitor").repeated
    assert deployment.act({"page": "new", "sent": "again"}, id="visitor").repeated
    with refused(deployment, "has gone to a request with another context"):
        deployment.act({"page": "newer"}, id="visitor")


@pytest.mark.parametrize("tenth", [np.float32(0.1), torch.tensor(0.1)])
def test_a_single_precision_tenth_is_a_tenth(tenth):
    deployment = tb.Deployment(["a"], budget={"usd": 0.3}, max_consumption={"usd": 0.1}, horizon=1)
    for _ in range(3):
        assert not deployment.observe(deployment.act().id, 1, {"usd": tenth}).over_bound
    assert deployment.spent == {"usd": 0.3}


def test_text_that_looks_like_a_number_is_another_id():
    deployment = spender()
    assert (play(deployment, "small"), play(deployment, id="0")) == (0, "0")
    deployment.expire("0")
    assert (deployment.pending, deployment.spent["usd"]) == ([0], 4)


def test_a_requests_bounds_are_what_it_holds_and_what_its_expiry_costs():
    deployment = spender()
    id = play(deployment, max_consumption={"usd": {"large": 0.25}})
    assert deployment.reserved == {"usd": 0.25, "seconds": 8}
    deployment.expire(id)
    assert deployment.spent == {"usd": 0.25, "seconds": 8}
    receipt = deployment.observe(play(deployment, max_consumption={"usd": 0.25}), consumption={"usd": 1})
    assert receipt.over_bound == {"usd": 0.75}


def test_a_requests_bounds_decide_what_fits():
    deployment = spender(budget={"usd": 2, "seconds": 99})
    assert deployment.act(ROW, ["large"]).reason == "exhausted"
    assert deployment.act(ROW, max_consumption={"usd": 2.5}).reason == "exhausted"
    assert deployment.act(ROW, max_consumption={"usd": {"small": 3, "large": 2}}).arm == "large"


def test_amending_a_wrong_bill_gives_the_budget_back():
    deployment = spender()
    id = pay(deployment, 4000)
    assert (deployment.act(ROW).reason, deployment.overruns["usd"]) == ("exhausted", 1)
    for _ in range(2):
        deployment.amend(id, {"usd": 0.5})
    assert (deployment.spent, deployment.overruns["usd"]) == ({"usd": 0.5, "seconds": 1}, 0)
    assert deployment.act(ROW).arm


def test_amending_an_expired_play_replaces_its_bound():
    deployment = spender()
    deployment.expire(id := play(deployment))
    deployment.amend(id, {"usd": 1})
    assert deployment.spent == {"usd": 1, "seconds": 8}


def test_a_refund_for_an_earlier_period_buys_nothing_in_this_one():
    deployment = spender()
    id = pay(deployment)
    deployment.new_period()
    pay(deployment, 3)
    deployment.amend(id, {"usd": 0})
    assert deployment.spent["usd"] == 3


def test_a_bill_in_the_wrong_unit_does_not_teach_that_an_arm_is_dear():
    deployment = router(budget={"usd": 1000, "seconds": 1000})
    for usd in (*[2] * 20, 2e6):
        id = pay(deployment, usd)
    deployment.amend(id, {"usd": 2})
    for _ in range(10):
        pay(deployment, 2)
    assert deployment.act(ROW, ["large"]).expected_consumption["usd"] == pytest.approx(2, rel=0.3)


def test_a_cost_is_learned_from_though_no_reward_ever_comes():
    deployment = router()
    for _ in range(20):
        deployment.observe(play(deployment), consumption={"usd": 0.5, "seconds": 2})
    assert deployment.reserved == {"usd": 0, "seconds": 0}
    assert deployment.act(ROW).table().loc["large", "cost_usd"] == pytest.approx(0.5, rel=0.1)


def test_a_play_expires_by_the_clock_and_still_takes_late_feedback():
    deployment = spender(expire_after=timedelta(minutes=5), clock=(clock := Clock()))
    id = play(deployment)
    clock.now += 299
    assert deployment.pending == [id]
    clock.now += 1
    assert (deployment.pending, deployment.spent) == ([], {"usd": 4, "seconds": 8})
    assert deployment.observe(id, 1.0, {"usd": 1, "seconds": 2}).complete
    assert (deployment.spent, deployment.reserved) == ({"usd": 1, "seconds": 2}, {"usd": 0, "seconds": 0})


def test_a_bill_that_comes_after_its_play_expired_is_learned_in_place_of_the_bound():
    deployment = router(expire_after=timedelta(minutes=5), clock=(clock := Clock()), horizon=20)
    for _ in range(15):
        deployment.observe(id := play(deployment), 1.0, {"seconds": 1})
        clock.now += 400
        deployment.observe(id, consumption={"usd": 0.04})
    assert deployment.act(ROW).table().loc["large", "cost_usd"] == pytest.approx(0.04, rel=0.1)


def test_a_retry_gets_no_arm_once_its_reservation_is_gone():
    deployment = spender(period="day", clock=(clock := Clock("2026-06-01T22:00Z")))
    play(deployment, id="redelivered")
    clock.now += 3 * 3600
    with pytest.raises(tb.InputError, match="has expired; a new try needs a new id"):
        play(deployment, id="redelivered")


def test_an_arm_that_is_too_dear_is_played_where_a_requests_bound_makes_it_cheap():
    deployment = router(budget={"usd": 200, "seconds": 10**6}, horizon=2000)
    deployment.warm_start(pd.DataFrame([{"arm": "large", "reward": 1, "cost_usd": 4, "cost_seconds": 1} | ROW] * 50))
    for _ in range(40):
        deployment.act(ROW, ["large"])
    choice = deployment.act(ROW, ["large"], max_consumption={"usd": 2**-10})
    assert (choice.arm, choice.expected_consumption["usd"]) == ("large", 2**-10)
    assert 4 * choice.prices["usd"] > 0.9 and choice.score > 0.9


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))])
def test_a_copy_plays_on_alike_with_books_of_its_own(duplicate):
    original = router(horizon=20)
    for _ in range(10):
        pay(original)
    id, twin = play(original), duplicate(original)
    assert twin.act(ROW).table().equals(original.act(ROW).table())
    twin.expire(id)
    assert (original.spent["usd"], twin.spent["usd"]) == (40, 44)


def test_an_id_that_a_reloaded_file_never_saw_is_refused(tmp_path):
    (deployment := router()).save(tmp_path / "router.pt")
    lost = play(deployment, id="request-1")
    play(deployment := tb.Deployment.load(tmp_path / "router.pt"), id="request-2")
    with refused(deployment, "unknown id 'request-1'"):
        deployment.observe(lost, 1.0)


@pytest.fixture(scope="module")
def busy():
    deployment = spender()
    pay(deployment, id="paid")
    deployment.cancel(play(deployment, id="cancelled"))
    deployment.act(ROW, [], id="skipped")
    play(deployment, id="open")
    return deployment


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.act(ROW, id=7), "must be text"),
        (lambda d: d.act(ROW, id=""), "1 to 200 characters"),
        (lambda d: d.act(ROW, ["large"], id="cancelled"), "a new try needs a new id"),
        (lambda d: d.act({"length": 4}, ["large"], id="paid"), "has gone to a request with another context"),
        (lambda d: d.act(ROW, ["small"], id="open"), "has gone to a request with"),
        (lambda d: d.act(ROW, ["large"], id="open", max_consumption={"usd": 9}), "has gone to a request with"),
        (lambda d: d.amend("open", reward=1), "has no reward to amend yet"),
        (lambda d: d.amend("skipped", reward=1), "it was a no-op"),
        (lambda d: d.amend("paid", reward=float("nan")), "reward must be a finite number"),
        (lambda d: d.top_up({"usd": 1}, id=7), "must be text"),
        (lambda d: d.restore_models("no such file.pt"), "cannot read"),
        (lambda d: d.act(ROW, max_consumption={"eur": 1}), "names 'eur'"),
        (lambda d: d.act(ROW, max_consumption={"usd": {"huge": 1}}), "names 'huge'"),
        (lambda d: d.act(ROW, max_consumption={"usd": -1}), "at least 0"),
        (lambda d: d.observe("paid", 0.0), "reward of decision 'paid' was given already, as 1"),
        (lambda d: d.observe("paid", 1.0, {"usd": 3}), "amend corrects it"),
        (lambda d: d.observe("skipped", 1.0), "it was a no-op"),
        (lambda d: d.observe("cancelled", 1.0), "it was cancelled"),
        (lambda d: d.observe(3, 1.0), "goes by an id of your own"),
        (lambda d: d.amend("open", {"usd": 1}), "report it with observe"),
        (lambda d: d.amend("cancelled", {"usd": 1}), "nothing to amend"),
        (lambda d: d.amend("paid", {"usd": 1, "seconds": -1}), "at least 0"),
        (lambda d: d.amend("paid", {}), "neither a reward nor a consumption"),
        (lambda d: d.set_budget({"usd": 5, "seconds": -1}), "at least 0"),
        (lambda d: d.set_budget({"usd": 1e-320}), "must be 0 or at least"),
        (lambda d: d.top_up({}, rounds=1e30), "at most 1e"),
        (lambda d: d.history(), "history needs a store"),
    ],
)
def test_a_refused_call_changes_nothing(busy, call, message):
    with refused(busy, message):
        call(busy)
