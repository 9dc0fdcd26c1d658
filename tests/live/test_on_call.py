"""Joining a store, going back to a good model, and starting again from a backup."""

import shutil
import subprocess

import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import ROW, pay, play, refused, router, spender
from tests.live.postgres import programs

ROOMY = {"budget": {"usd": 1000, "seconds": 1000}}


def graded(**changes):
    """It plays an arm that earns nothing, if that is the only one."""
    return router(explorer=tb.explorers.LightStart(no_op=False), **ROOMY | changes)


def grade(deployment, good, plays=30):
    ids = []
    for arm in ("small", "large") * (plays // 2):
        ids.append(play(deployment, arm))
        deployment.observe(ids[-1], arm == good, {"usd": 1, "seconds": 1})
    return ids


def rewards(deployment):
    return deployment.act(ROW, []).table()["reward"].to_dict()


def test_open_joins_a_store_on_its_own_terms(store):
    sample = pd.DataFrame({"length": [1, 5, 9, 2]})
    pay(first := spender(store=store, features=sample, period="week", default_consumption={"usd": 0}))
    first.add_arm("medium", {"usd": 2, "seconds": 8})
    play(opened := tb.Deployment.open(store), "medium")
    assert (opened.arms, opened.spent["usd"], first.reserved["usd"]) == (["small", "large", "medium"], 4, 2)


def test_open_makes_no_store(store, tmp_path):
    with pytest.raises(tb.InputError, match="there is no store at"):
        tb.Deployment.open(store)
    assert not list(tmp_path.iterdir())


def test_restored_models_reach_every_worker_and_the_books_stay(store, tmp_path):
    first, second = (graded(store=store) for _ in range(2))
    grade(first, "large")
    first.save(tmp_path / "good.pt")
    first.add_arm("medium", {"usd": 2, "seconds": 8})
    wrong, waiting = grade(second, "small", 90), play(second)
    assert rewards(first)["small"] > 0.5
    first.restore_models(tmp_path / "good.pt")
    for id in wrong:  # the restored models never had these grades, so there is nothing to take out
        second.amend(id, reward=0)
    for each in (first, second, tb.Deployment.open(store)):
        assert (each.spent["usd"], each.pending, len(each.arms)) == (120, [waiting], 3)
        assert (rewards(each)["small"], rewards(each)["large"]) == pytest.approx((0, 1), abs=0.1)
    second.observe(waiting, 1, {"usd": 1, "seconds": 1})
    grade(first, "small", 200)
    assert rewards(second)["small"] > 0.7


def test_plays_that_are_pending_at_a_restore_are_learned_from_and_corrected(tmp_path):
    grade(deployment := graded(store=tmp_path / "router.db"), "large")
    deployment.save(tmp_path / "good.pt")
    deployment.add_arm("medium", {"usd": 2, "seconds": 8})
    ids = [play(deployment, "medium") for _ in range(20)]
    for id in ids:
        deployment.observe(id, consumption={"usd": 1})
    deployment.restore_models(tmp_path / "good.pt")
    for id in ids:
        deployment.observe(id, 1, {"seconds": 1})
    assert rewards(deployment)["medium"] == pytest.approx(1, abs=0.1)
    for id in ids:
        deployment.amend(id, reward=0)
    assert rewards(deployment)["medium"] == pytest.approx(0, abs=0.1)


def test_with_no_store_one_file_restores_the_models_any_number_of_times(tmp_path):
    grade(deployment := graded(), "large")
    deployment.save(tmp_path / "good.pt")
    for _ in range(2):
        grade(deployment, "small", 60)
        deployment.restore_models(tmp_path / "good.pt")
        assert rewards(deployment) == pytest.approx({"small": 0, "large": 1}, abs=0.1)
    assert deployment.spent["usd"] == 150


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arms": ["large", "small"]}, "arms is"),
        ({"features": ["words"]}, "features is"),
        ({"budget": {"seconds": 9, "usd": 9}}, "resources is"),
        ({"estimator": tb.estimators.ClusterRidge()}, "parts is"),
    ],
)
def test_models_for_another_deployment_are_refused(tmp_path, changes, message):
    router(**changes).save(tmp_path / "other.pt")
    with refused(deployment := router(), f"not for this deployment: {message}"):
        deployment.restore_models(tmp_path / "other.pt")


def test_a_running_worker_follows_the_manuals_restore_of_postgresql(postgres, tmp_path):
    pay(deployment := spender(store=(url := postgres.new_database())))
    subprocess.run([programs() / "pg_dump", "--format=custom", "--file=backup.dump", url], cwd=tmp_path, check=True)
    pay(deployment, 1)
    options = "--clean", "--if-exists", "--single-transaction", f"--dbname={url}"
    subprocess.run([programs() / "pg_restore", *options, "backup.dump"], cwd=tmp_path, check=True)
    pay(deployment, 2)
    assert deployment.spent["usd"] == tb.Deployment.open(url).spent["usd"] == 6


def test_load_joins_only_a_store_that_began_from_its_file(store, tmp_path):
    pay(deployment := spender())
    deployment.save(tmp_path / "first.pt")
    pay(stored := tb.Deployment.load(tmp_path / "first.pt", store=store))
    assert tb.Deployment.load(shutil.copy(tmp_path / "first.pt", tmp_path / "copy.pt"), store=store).spent["usd"] == 8
    stored.save(tmp_path / "later.pt")
    with refused(stored, r"did not start from this file.*Deployment\.open.*restore_models"):
        tb.Deployment.load(tmp_path / "later.pt", store=store)
    assert tb.Deployment.load(tmp_path / "later.pt", store=tmp_path / "new.db").spent["usd"] == 8


@pytest.mark.parametrize("in_use", [False, True])
def test_a_store_and_a_saved_file_are_not_taken_for_each_other(tmp_path, in_use):
    deployment = spender(store=(path := tmp_path / "router.db"))
    if in_use:
        pay(deployment)
    for call in (tb.Deployment.load, spender().restore_models, spender().save):
        with pytest.raises(tb.InputError, match="is a store"):
            call(path)
    deployment.save(tmp_path / "router.pt")
    with pytest.raises(tb.InputError, match=r"not a store.*Deployment\.load"):
        tb.Deployment.open(tmp_path / "router.pt")
    pay(deployment)
