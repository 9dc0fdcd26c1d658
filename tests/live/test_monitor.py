"""What TensorBoard reads back, and the warning."""

import os

import pytest
import torch

import torchbandit as tb
from tests.live.common import ROW, Clock, charts, pay, play, router, spender


def test_two_workers_draw_one_set_of_charts(tmp_path):
    workers = [spender(store=tmp_path / "router.db", log_dir=tmp_path / "charts", clock=Clock()) for _ in range(2)]
    for first, second in (workers, workers[::-1]):
        for _ in range(3):
            pay(first)
            second.observe(play(second, "small"), 0.0, {"usd": 1, "seconds": 1})
        pay(first)
        first.act(ROW, [])
        play(second), play(second)
    expected = {
        "reward/total": [4, 8],
        "reward/per_play": [4 / 7, 4 / 7],
        "budget/used_usd": [0.19, 0.38],
        "budget/reserved_usd": [0.08, 0.16],
        "budget/pace": [0.1, 0.2],
        "budget/ahead_of_pace_usd": [0.09, 0.18],
        "prices/seconds": [0, 0],
        "arms/large": [0.6, 0.6],
        "arms/small": [0.3, 0.3],
        "no_ops/unavailable": [0.1, 0.1],
        "no_ops/exhausted": [0, 0],
        "plays/pending": [2, 4],
        "clusters/count": [2, 2],
        "clusters/size_1": [1, 1],
    }
    found = charts(tmp_path / "charts")
    for tag, (at_10, at_20) in expected.items():
        assert found[tag] == pytest.approx({10: at_10, 20: at_20}), tag


def test_a_loop_around_a_learner_gets_the_same_charts(tmp_path):
    problem = tb.Problem(arms=2, features=1, horizon=100, budget=[8])
    learner = tb.Learner(problem, runs=2, pricer=tb.pricers.FixedPrices())
    monitor = tb.live.Monitor(learner, tmp_path, arms=["small", "large"], resources=["usd"])
    for _ in range(4):
        decision = monitor.act(torch.ones(2, 5, 1, 1), torch.tensor([False, True]).expand(2, 5, 2))
        monitor.observe(decision, torch.tensor([[1.0], [0.5]]).expand(2, 5), torch.ones(2, 5, 1))
    found = charts(tmp_path)
    assert found["arms/large"] == pytest.approx({10: 0.8, 20: 0})
    assert found["no_ops/exhausted"][20] == 1 and found["budget/used_usd"][20] == 1
    assert found["reward/total"][20] == 6


@pytest.mark.parametrize(("usd", "warnings"), [(1, 0), (3, 2)])
def test_a_budget_that_will_not_last_is_warned_of_once_a_period(caplog, usd, warnings):
    deployment = spender()
    for _ in range(2):
        for _ in range(30):
            pay(deployment, usd)
        deployment.new_period()
    assert caplog.text.count("the budget of 'usd' will not last") == len(caplog.records) == warnings


@pytest.mark.parametrize("lost", [1, 5, 300, 10_000])
@pytest.mark.parametrize("restarts", [False, True])
def test_charts_go_on_after_a_write_that_was_torn(tmp_path, lost, restarts):
    deployment = spender(store=tmp_path / "router.db", log_dir=tmp_path / "charts")
    for _ in range(20):
        pay(deployment, 1)
    (file,) = (tmp_path / "charts").iterdir()
    os.truncate(file, max(file.stat().st_size - lost, 7))
    deployment = spender(store=tmp_path / "router.db", log_dir=tmp_path / "charts") if restarts else deployment
    for _ in range(20):
        pay(deployment, 1)
    assert list(charts(tmp_path / "charts")["plays/pending"]) == [10] * (lost < 10_000) + [30, 40]


def test_a_replay_and_a_rival_neither_lose_the_charts_nor_breed_files(tmp_path):
    rivals = [spender(log_dir=tmp_path, period="day", clock=Clock()) for _ in range(2)]
    for deployment in [rivals[0]] * 20 + [rivals[1]] * 20 + rivals * 50:
        pay(deployment, 1)
    assert list(charts(tmp_path)["plays/pending"])[:4] == [10, 20, 30, 40]
    assert len(list(tmp_path.iterdir())) <= 3


def test_a_deployment_that_starts_again_draws_on_after_the_earlier_points(tmp_path):
    for usd in (1, 2, 3):
        deployment = spender(log_dir=tmp_path)
        for _ in range(20):
            pay(deployment, usd)
    used = {10: 0.09, 20: 0.19, 30: 0.18, 40: 0.38, 50: 0.27, 60: 0.57}
    assert charts(tmp_path)["budget/used_usd"] == pytest.approx(used)


@pytest.mark.parametrize(
    ("settings", "reward", "warnings"),
    [
        ({}, lambda id: 1 if id % 5 == 0 else None, 1),
        ({}, lambda id: 1 + id if id % 5 == 0 else None, 1),
        ({"default_reward": 0}, lambda id: 1 if id % 5 == 0 else None, 0),
        ({}, lambda id: id % 2 if id % 5 == 0 else None, 0),
        ({}, lambda id: 1, 0),
    ],
)
def test_rewards_that_are_reported_only_as_successes_are_warned_of(caplog, settings, reward, warnings):
    deployment = tb.Deployment(["a"], **settings)
    for id in range(400):
        deployment.act()
        if id >= 100 and reward(id - 100) is not None:
            deployment.observe(id - 100, reward(id - 100))
    assert caplog.text.count("set default_reward=0") == len(caplog.records) == warnings


def test_a_folder_that_cannot_be_written_is_refused_at_first_and_stops_no_decision_later(tmp_path, caplog):
    (tmp_path / "file").touch()
    with pytest.raises(tb.InputError, match="cannot write to log_dir"):
        router(log_dir=tmp_path / "file")
    deployment = spender(log_dir=tmp_path / "charts")
    (file,) = (tmp_path / "charts").iterdir()
    file.unlink()
    file.mkdir()
    for _ in range(20):
        pay(deployment, 1)
    assert caplog.text.count("cannot write") == 1
