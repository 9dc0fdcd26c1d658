"""Feedback that is late, amended or never comes, as the models have it."""

from collections import deque
from contextlib import suppress
from datetime import timedelta
from functools import partial

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, play, router, spender

ESTIMATORS = [tb.estimators.Hierarchical, tb.estimators.ClusterRidge, tb.estimators.ShrunkToCluster]
ENDLESS = {"budget": {"usd": 1e5, "seconds": 1e5}, "horizon": 1000}


def belief(deployment, arm="large"):
    deployment.cancel((choice := deployment.act(ROW, [arm])).id)
    return choice.expected_reward, choice.expected_consumption["usd"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_amended_rewards_and_bills_are_believed_at_the_next_decision(estimator):
    deployment = router(estimator=estimator(), **ENDLESS)
    for id in [pay(deployment, 0.002 + 0.001 * (n % 2)) for n in range(60)]:
        deployment.amend(id, {"usd": 2 + id % 2}, reward=id % 4 == 0)
    assert belief(deployment) == pytest.approx((0.25, 2.5), rel=0.05)


def test_a_bill_that_shut_the_budget_is_unlearned_however_many_no_ops_followed():
    deployment = router(horizon=1000)
    pay(deployment, 2000)
    assert {deployment.act(ROW).reason for _ in range(200)} == {"exhausted"}
    deployment.amend(0, {"usd": 2})
    assert deployment.act(ROW).table().loc["large", "cost_usd"] == pytest.approx(2, rel=0.1)


def test_a_few_amendments_need_no_refit():
    deployment = router(**ENDLESS)
    for n in range(300):
        deployment.observe(play(deployment), n % 2, {"usd": 1, "seconds": 1})
    before, _ = belief(deployment)
    for id in range(0, 12, 2):
        deployment.amend(id, reward=1)
    assert belief(deployment)[0] - before == pytest.approx(6 / 300, rel=0.5)


@pytest.mark.parametrize("expire_after", [timedelta(minutes=5), 5])
def test_conversions_that_all_come_after_expiry_replace_the_default(expire_after):
    deployment = router(expire_after=expire_after, default_reward=0, clock=(clock := Clock()), **ENDLESS)
    random, due = np.random.default_rng(0), deque()
    for n in range(900):
        clock.now += 60
        deployment.observe(id := play(deployment, arm := ("small", "large")[n % 2]), None, {"usd": 1, "seconds": 1})
        due.append((id, random.random() < (0.6 if arm == "large" else 0.1)))
        if len(due) > 20 and (oldest := due.popleft())[1]:
            deployment.observe(oldest[0], 1)
    assert (belief(deployment)[0], belief(deployment, "small")[0]) == pytest.approx((0.6, 0.1), abs=0.07)


def test_a_default_reward_needs_no_other_setting_and_no_time_to_pass():
    deployment, random, arms = (
        tb.Deployment(["a", "b", "c"], default_reward=0, clock=(clock := Clock())),
        np.random.default_rng(0),
        [],
    )
    for _ in range(600):
        arms.append((choice := deployment.act()).arm)
        if random.random() < (0.4 if choice.arm == "b" else 0.1):
            deployment.observe(choice.id, 1)
    assert arms[300:].count("b") > 250 and choice.table().loc["b", "reward"] == pytest.approx(0.4, abs=0.07)
    assert len(deployment.pending) > 300
    clock.now += 3600
    assert deployment.pending == []


def test_a_default_reward_is_not_presumed_while_every_reward_comes():
    deployment = tb.Deployment(["a"], default_reward=-100, clock=Clock())
    for id in range(200):
        assert deployment.act().expected_reward >= 0
        if id >= 50:
            deployment.observe(id - 50, 1)


@pytest.mark.parametrize(
    ("given", "charged"), [(None, 4), ({"usd": 0}, 0), ({"usd": {"large": 1}}, 1), ({"usd": {"small": 1}}, 4)]
)
def test_what_an_expired_play_is_taken_to_have_used(given, charged):
    deployment = router(default_reward=0.5, default_consumption=given, clock=(clock := Clock()), **ENDLESS)
    for _ in range(20):
        play(deployment)
    clock.now += 3600
    assert deployment.spent == {"usd": 20 * charged, "seconds": 160}
    deployment.act(ROW, [])
    assert belief(deployment) == pytest.approx((0.5, charged), abs=0.1)
    deployment.observe(0, 1, {"usd": 3})
    assert deployment.spent["usd"] == 19 * charged + 3


@pytest.mark.parametrize(("given", "costs"), [(None, []), ({"usd": 0.5}, [0.5])])
def test_a_bound_that_stands_in_for_a_bill_is_not_logged_as_a_cost(tmp_path, given, costs):
    deployment = spender(store=tmp_path / "router.db", default_consumption=given, clock=(clock := Clock()))
    deployment.observe(id := play(deployment), 1, {"seconds": 1})
    clock.now += 3600
    for _ in range(2):  # before its expiry is entered, and after
        assert deployment.history()["cost_usd"].tolist() == costs
        deployment.act(ROW, [])
    deployment.observe(id, consumption={"usd": 2})
    assert deployment.history()["cost_usd"].tolist() == [2]


def test_expiry_at_no_cost_makes_room_for_the_request_that_finds_it():
    terms = {"budget": {"usd": 4, "seconds": 99}, "default_consumption": {"usd": 0}}
    play(deployment := spender(clock=(clock := Clock()), **terms))
    assert deployment.act(ROW).reason == "reserved"
    clock.now += 3600
    assert deployment.act(ROW, ["large"]).arm == "large"


def test_a_memory_that_cannot_be_corrected_leaves_the_books_right(caplog):
    class Fading(tb.memories.Sums):
        def add(self, feedback):
            self.moments.mul_(0.99)
            super().add(feedback)

    deployment = router(memory=Fading(), **ENDLESS)
    for _ in range(20):
        deployment.amend(pay(deployment) // 2, {"usd": 1})
    assert deployment.spent["usd"] == 50 and caplog.text.count("only the books are corrected") == 1


@pytest.mark.parametrize("seed", range(6))
def test_after_any_calls_the_sums_are_those_of_the_history(tmp_path, monkeypatch, seed):
    """Two workers, of which one keeps restarting, and which forget a play soon after it closes."""
    monkeypatch.setattr("torchbandit.live.books.REMEMBERED", 3)
    monkeypatch.setattr("torchbandit.live.journal.SNAPSHOT_EVERY", 37)
    # Defaults and bills differ enough to pass for a change of level, after which older plays would be dropped.
    monkeypatch.setattr("torchbandit.estimators.hierarchical.changes.ChangeDetector.update", lambda *_: None)
    random, clock, path, ids = np.random.default_rng(seed), Clock(), tmp_path / "router.db", []
    defaults = {"default_reward": 0.25 if seed % 3 else None, "default_consumption": {"usd": 0.5} if seed % 2 else None}
    workers = [router(store=path, clock=clock, **defaults, **ENDLESS) for _ in range(2)]
    for _ in range(400):
        worker, id = workers[random.integers(2)], ids[-random.integers(1, min(len(ids), 30) + 1)] if ids else 0
        reward, bill = random.random(), {("usd", "seconds")[random.integers(2)]: random.random()}
        clock.now += 30
        calls = [
            *[lambda: ids.append(play(worker, ("small", "large")[len(ids) % 2]))] * 5,  # noqa: B023
            *(partial(worker.observe, id, *values) for values in ([reward], [None, bill], [reward, bill])),
            *(partial(worker.amend, id, values, reward=reward if not values else None) for values in (bill, None)),
            partial(worker.cancel, id),
            partial(worker.expire, id),
        ]
        with suppress(tb.InputError):
            calls[random.integers(len(calls))]()
        if random.random() < 0.02:
            workers[1] = tb.Deployment.open(path, clock=clock)
    for id in tb.Deployment.open(path, clock=clock)._replica.books.open:
        workers[0].expire(id)

    monkeypatch.setattr("torchbandit.live.history._lacks_a_bill", lambda *_: False)  # the models have its bound
    log, everything = workers[0].history(), workers[0].history(everything=True)
    for worker in workers:
        assert worker.pending == []
        (policy := worker._replica.policy).refit()
        for arm, name in enumerate(("small", "large")):
            whole = log[log["arm"] == name][["reward", "cost_usd", "cost_seconds"]]
            assert policy.statistics.moments[0, arm, -1, -4:].tolist() == pytest.approx([*whole.sum(), len(whole)])
            assert (
                policy.statistics.by_outcome().count[0, 0, arm]
                == everything[everything["arm"] == name]["reward"].count()
            )
        torch.testing.assert_close(policy.estimator.hierarchy.sums().count, policy.statistics.by_outcome().count)
