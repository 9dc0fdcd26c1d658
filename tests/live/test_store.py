"""Deployments that share a store, in one process. Most tests run on SQLite and on PostgreSQL."""

import pickle
import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, play, refused, router, spender
from torchbandit.data import read_log
from torchbandit.live import journal
from torchbandit.live.stores import Store
from torchbandit.live.stores.sqlite import SQLite


def test_any_worker_takes_any_feedback_and_all_keep_one_budget(store):
    first, second = (spender(store=store, budget={"usd": 9, "seconds": 99}) for _ in range(2))
    ids = play(first), play(second)
    assert ids == (0, 1)
    assert first.act(ROW, ["large"]).reason == "reserved"
    second.observe(0, consumption={"usd": 0.5})
    assert first.observe(0, 1.0, {"seconds": 2}).complete
    for each in (first, second, spender(store=store, budget={"usd": 9, "seconds": 99})):
        assert (each.spent, each.reserved, each.pending) == ({"usd": 0.5, "seconds": 2}, {"usd": 4, "seconds": 8}, [1])


def test_one_worker_with_a_store_decides_as_it_would_without(store):
    pair, random = (router(), router(store=store)), np.random.default_rng(0)
    for length, reward in random.random((30, 2)).tolist():
        plain, stored = (each.act({"length": length}) for each in pair)
        assert (plain.arm, plain.score) == (stored.arm, stored.score)
        for each in pair * bool(plain.arm):
            each.observe(plain.id, reward, {"usd": length, "seconds": 1})


def test_a_worker_learns_from_plays_that_it_never_saw(store):
    idle, busy = (router(store=store) for _ in range(2))
    for _ in range(10):
        pay(busy, 1)
        busy.observe(play(busy, "small"), 0.25, {"usd": 0.5, "seconds": 1})
    table = idle.act(ROW).table().loc[["small", "large"], ["reward", "cost_usd"]]
    np.testing.assert_allclose(table, [[0.25, 0.5], [1, 1]], atol=0.1)


def test_a_worker_whose_room_was_taken_while_it_thought_decides_again(store):
    class Slow(tb.choosers.BestArm):
        def choose(self, *arguments):
            while meanwhile:
                meanwhile.pop()()
            return super().choose(*arguments)

    first, second = (spender(store=store, budget={"usd": 4, "seconds": 99}, chooser=Slow()) for _ in range(2))
    meanwhile = [lambda: play(second)]
    assert first.act(ROW, ["large"]).reason == "reserved"
    assert first.reserved["usd"] == 4


def test_a_retry_counts_once_at_another_worker_and_after_a_snapshot(store, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_EVERY", 6)
    first = spender(store=store)
    for number in range(10):
        pay(first, id=f"'; DROP TABLE plays; -- %s \0 {number}")
    late = spender(store=store)
    id = pay(late, id="'; DROP TABLE plays; -- %s \0 0")
    late.amend(id, {"usd": 1})
    assert first.spent == late.spent == {"usd": 37, "seconds": 10}


def test_changes_of_arms_and_budget_reach_every_worker(store):
    first, second = (spender(store=store) for _ in range(2))
    first.add_arm("medium", {"usd": 2, "seconds": 8})
    first.retire_arm("small")
    first.set_budget({"usd": 3})
    assert second.act(ROW).arm == "medium"
    assert spender(store=store).arms == ["large", "medium"]  # the first call still joins


def test_a_worker_restarts_with_any_budget_that_the_store_has_had(tmp_path, caplog):
    first = spender(store=tmp_path / "router.db")
    for amount in (20, 0):
        first.set_budget({"usd": amount})
    assert spender(store=tmp_path / "router.db", budget={"seconds": 1000, "usd": 20}).budget["usd"] == 0
    assert "has been changed, and its terms hold: budget is" in caplog.text


def test_a_log_that_a_learner_refuses_never_reaches_the_store(tmp_path):
    log = pd.DataFrame([{"arm": "small", "length": 1e200, "reward": 1, "cost_usd": 1, "cost_seconds": 1}])
    with refused(deployment := spender(store=tmp_path / "router.db"), "at most 1e"):
        deployment.warm_start(log)
    pay(spender(store=tmp_path / "router.db"))


def test_a_running_worker_notices_that_a_backup_was_restored(tmp_path):
    first = spender(store=(path := tmp_path / "router.db"))
    with closing(sqlite3.connect(path)) as live, closing(sqlite3.connect(":memory:")) as backup:
        live.backup(backup)
        play(first, "small")
        backup.backup(live)
    play(second := spender(store=path)), play(second)
    assert first.reserved["usd"] == 8


def test_a_feature_with_the_name_of_a_column_of_the_history_comes_back_in_a_warm_start(tmp_path):
    old, new = spender(features=["id"], store=tmp_path / "router.db"), spender(features=["id"])
    for value in (5, 7):
        old.observe(old.act([value], ["large"]).id, 1.0, {"usd": 1, "seconds": 1})
    new.warm_start(old.history())
    assert new._replica.policy.statistics.gram[0, 1].tolist() == [[2, 12], [12, 74]]


def test_a_dead_workers_play_expires_after_an_hour(store):
    play(spender(store=store, clock=(clock := Clock())))
    survivor = spender(store=store, clock=clock)
    clock.now += 3599
    assert survivor.reserved["usd"] == 4
    clock.now += 1
    assert (survivor.spent["usd"], survivor.reserved["usd"]) == (4, 0)


def test_workers_with_clocks_apart_renew_once(store):
    behind, ahead = (spender(store=store, period="day", clock=Clock(f"2026-06-0{t}Z")) for t in ("1T23:59", "2T00:01"))
    for each in (behind, ahead, behind, ahead):
        pay(each)
    assert behind.spent["usd"] == ahead.spent["usd"] == 12


def test_every_worker_may_warm_start_from_the_same_log(store):
    log = pd.DataFrame(
        {"arm": ["small", "large"] * 4, "length": range(8), "reward": 1, "cost_usd": 1, "cost_seconds": 1}
    )
    for each in (workers := [spender(store=store) for _ in range(2)]):
        each.warm_start(log)
    assert [each._replica.policy.statistics.count.sum() for each in workers] == [8, 8]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arms": ["large", "small"]}, r"arms is \['large', 'small'\] here and \['small', 'large'\] there"),
        ({"features": ["words"]}, r"features is \['words'\] here and \['length'\] there"),
        ({"budget": {"usd": 7, "seconds": 1000}}, "'usd': 7.0.* here and .*'usd': 100.0.* set_budget"),
        ({"max_consumption": {"usd": 4, "seconds": 8}}, "max_consumption is .*'small': 4.0"),
        ({"period": "day"}, "period is 'day' here and None there"),
        ({"chooser": tb.choosers.EpsilonGreedy(0.1)}, r"EpsilonGreedy\(.*0.1\)'} here"),
    ],
)
def test_a_worker_that_disagrees_is_told_how(tmp_path, changes, message):
    with refused(router(store=tmp_path / "router.db"), message):
        router(store=tmp_path / "router.db", **changes)


def test_a_new_worker_reads_only_what_came_after_the_snapshot(store, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_EVERY", 10)
    first, read, positions = spender(store=store), Store.read, []
    for _ in range(12):
        pay(first)

    def noted(*arguments):
        rows = read(*arguments)
        positions.extend(position for position, _ in rows)
        return rows

    monkeypatch.setattr(Store, "read", noted)
    assert spender(store=store).spent["usd"] == 48
    assert min(positions) == 20


def test_pruning_keeps_the_books_the_models_and_pending_plays(store):
    clock, ages = Clock(), timedelta(days=30)
    pruner, asleep = (spender(store=store, clock=clock, expire_after=ages) for _ in range(2))
    for day in range(10):
        clock.now += 86_400
        pay(pruner, id=f"day {day}")
        if day == 4:
            play(pruner, id="slow")
    assert pruner.prune(timedelta(days=2)) == 9  # the store's first row, and two for each play before day 4
    asleep.observe("slow", 1.0, {"usd": 1, "seconds": 1})
    new = spender(store=store, clock=clock, expire_after=ages)
    assert asleep.spent == new.spent == {"usd": 41, "seconds": 11}
    assert new.history()["id"].tolist() == ["day 4", "slow", *(f"day {day}" for day in range(5, 10))]
    play(new)
    assert new._replica.policy.statistics.count.sum() == 11


def test_history_is_a_log_of_the_plays_as_amended(store):
    sample = pd.DataFrame({"length": [1, 5, 9, 2], "topic": ["chat", "code", "chat", "code"]})
    deployment = spender(store=store, features=sample, chooser=tb.choosers.EpsilonGreedy(0.5), clock=Clock())
    assert deployment.history().empty
    choices = [deployment.act(row) for row in sample.to_dict("records")]
    deployment.act({"length": 1, "topic": "chat"}, available=[])
    for choice in choices[:3]:
        deployment.observe(choice.id, choice.id / 2, {"usd": 1, "seconds": 2})
    deployment.amend(1, {"usd": 0.25})

    expected = sample[:3].assign(
        timestamp=pd.Timestamp("2026-06-01T00:00Z"),
        arm=[choice.arm for choice in choices[:3]],
        propensity=0.5,
        reward=[0, 0.5, 1],
        cost_usd=[1, 0.25, 1],
    )
    pd.testing.assert_frame_equal(deployment.history()[list(expected)], expected, check_dtype=False)
    assert deployment.history(everything=True)["status"].tolist() == [*["complete"] * 3, "pending", "unavailable"]
    log = read_log(deployment.history())
    assert (sorted(log.encoder.columns), sorted(log.resources)) == (["length", "topic"], ["seconds", "usd"])


def test_text_that_was_cut_inside_a_character_leaves_the_history_readable(store):
    deployment, half = spender(store=store, features=pd.DataFrame({"topic": ["chat", "code"] * 3})), "hi \ud83d"
    deployment.observe(deployment.act({"topic": half}, id=half).id, 1.0, {"usd": 1, "seconds": 1})
    assert deployment.history()[["id", "topic"]].to_numpy().tolist() == [["hi \\ud83d"] * 2]


def test_no_request_enters_a_whole_backlog_of_expiries_and_the_books_show_it_all(store):
    deployment = spender(store=store, clock=(clock := Clock()), budget={"usd": 400, "seconds": 1e4})
    for _ in range(100):
        play(deployment)
    clock.now += 3600
    for _ in range(4):
        assert (deployment.pending, deployment.spent["usd"], deployment.reserved["usd"]) == ([], 400, 0)
        position = deployment._journal.position
        assert deployment.act(ROW).arm is None
        assert 1 < deployment._journal.position - position <= 33
    assert deployment.act(ROW).reason == "exhausted"


def test_propensities_are_the_frequencies_of_the_choices():
    deployment = spender(budget=None, max_consumption=None, pricer=None, chooser=tb.choosers.EpsilonGreedy(0.4))
    for arm, reward in [("small", 0.0), ("large", 1.0)] * 10:
        deployment.observe(play(deployment, arm), reward)
    choices = [deployment.act(ROW) for _ in range(400)]
    assert {(choice.arm, round(choice.propensity, 9)) for choice in choices} == {("small", 0.2), ("large", 0.8)}
    assert np.mean([choice.arm == "small" for choice in choices]) == pytest.approx(0.2, abs=0.05)


def test_a_saved_deployment_moves_into_a_store(store, tmp_path):
    pay(deployment := spender(), id="before")
    waiting = play(deployment)
    deployment.save(tmp_path / "router.pt")
    first, second = (tb.Deployment.load(tmp_path / "router.pt", store=store) for _ in range(2))
    pay(first)
    assert (second.spent["usd"], second.pending) == (8, [waiting])


def test_a_refused_call_writes_nothing(store):
    deployment = spender(store=store)
    id, position = pay(deployment), lambda: spender(store=store)._journal.position
    for call in (lambda: deployment.act({}), lambda: deployment.observe(id, 0.0), lambda: pickle.dumps(deployment)):
        with pytest.raises(tb.InputError):
            call()
    assert position() == 2


@pytest.mark.parametrize("outage", [1, 9])
def test_a_commit_whose_answer_is_lost_counts_once_or_not_at_all(tmp_path, monkeypatch, outage):
    """After a short outage the worker finds its own row. After a long one `act` has failed, and is undone."""
    deployment, failures = spender(store=tmp_path / "router.db"), []

    def flaky(method):
        def call(*arguments):
            if not 0 < len(failures) < outage:
                result = method(*arguments)
                if failures or method.__name__ == "read":
                    return result
            failures.append(method)
            raise sqlite3.OperationalError("the line is dead")

        return call

    with monkeypatch.context() as patch:
        for name in ("read", "write"):
            patch.setattr(SQLite, name, flaky(getattr(SQLite, name)))
        if outage == 1:
            play(deployment)
        else:
            with pytest.raises(tb.StoreError, match="the line is dead"):
                play(deployment)
    deployment.act(ROW, [])
    assert (deployment.reserved["usd"], deployment.spent["usd"]) == (4 if outage == 1 else 0, 0)


def test_what_is_no_store_is_refused_and_left_as_it_is(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("my notes\n" * 100)
    for path, message in ((notes, "not a store"), (tmp_path, "a folder"), (tmp_path / "a/b.db", "no such folder")):
        with pytest.raises(tb.InputError, match=message):
            spender(store=path)
    assert notes.read_text() == "my notes\n" * 100


def test_a_store_of_a_later_release_is_refused(tmp_path):
    spender(store=tmp_path / "router.db")
    with closing(sqlite3.connect(tmp_path / "router.db", isolation_level=None)) as connection:
        connection.execute("UPDATE torchbandit_snapshot SET version = 99")
    with pytest.raises(tb.InputError, match="has version 99, and this release reads up to 2"):
        spender(store=tmp_path / "router.db")
