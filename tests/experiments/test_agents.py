"""Learners and networks from outside this library, in an experiment."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.experiments.own import QUICK, TINY, Flat, Watcher, draw_roughly, tiny
from torchbandit.experiments import run
from torchbandit.report import write_report


class Always:
    def __init__(self, arm: int = 0):
        self.arm, self.plays = arm, 0

    def act(self, contexts, available):
        return np.full(contexts.shape[:2], self.arm)

    def observe(self, decision, rewards, consumption):
        self.plays += int((decision.arms >= 0).sum())


class Dice(Always):
    def act(self, contexts, available):
        return torch.randint(3, contexts.shape[:2]) + np.random.randint(3)


class Wrapped:
    def __init__(self, problem, **options):
        learner = tb.baselines.per_arm(problem, **options)
        self.act, self.observe = learner.act, learner.observe


def test_an_agent_that_ignores_the_budget_is_held_to_it():
    agent = Always()
    tally = tb.simulate(agent, Flat(budget=7).start(2))
    assert (tally.reward.tolist(), tally.no_ops.tolist(), agent.plays) == ([14, 14], [33, 33], 14)


def test_an_agent_that_returns_an_object_hears_which_plays_were_refused():
    class Boxed(Always):
        def act(self, contexts, available):
            return SimpleNamespace(arms=super().act(contexts, available))

    tb.simulate(agent := Boxed(), Flat(budget=7).start(), block=20)
    assert agent.plays == 7


def test_logging_changes_no_draw_from_a_global_generator():
    first, second = (run(tiny(learners={"dice": {"builder": Dice}}, log_points=n), progress=False) for n in (3, 8))
    assert first["reward"].tolist() == second["reward"].tolist()


def test_an_agent_meets_the_same_luck_as_a_learner():
    learners = {"inside": QUICK, "outside": {"builder": Wrapped, "block": 4}}
    rewards = run(tiny(learners=learners), progress=False).pivot(index="run", columns="learner")["realised_reward"]
    assert rewards["outside"].tolist() == rewards["inside"].tolist()


def test_an_agent_given_as_an_object_stays_untouched():
    agent = Always(1)
    results = run(tiny(learners={"object": agent, "built": {"builder": Always, "arm": 1}}), progress=False)
    assert results.query("learner == 'object'").reward.tolist() == results.query("learner == 'built'").reward.tolist()
    assert agent.plays == 0


@pytest.mark.parametrize(("arm", "complaint"), [(2, "from -1 to 1, got 2"), (0.5, "integers")])
def test_a_wrong_arm_is_refused_by_name(arm, complaint):
    with pytest.raises(tb.InputError, match=f"arms from Always.act must be {complaint}"):
        tb.simulate(Always(arm), Flat().start())


def test_an_agents_argument_is_checked_against_its_annotation():
    with pytest.raises(tb.InputError, match=r"learners\.own\.arm must be a whole number, got 'first'"):
        run(tiny(learners={"own": {"builder": Always, "arm": "first"}}), progress=False)


def test_an_agent_with_no_budget_is_resumed_and_reported(tmp_path, monkeypatch):
    draw_roughly(monkeypatch)
    config = tiny(environment=TINY | {"resources": 0}, learners={"dice": {"builder": Dice}, "quick": QUICK})
    whole = run(config, progress=False)
    with pytest.raises(KeyboardInterrupt):
        run(config, tmp_path, callbacks=[Watcher(stop_at=3)], progress=False)
    pd.testing.assert_frame_equal(run(config, tmp_path, resume=True, progress=False), whole)
    assert not whole["no_op_rate"].any()
    assert "dice" in write_report(tmp_path).read_text()


@pytest.mark.parametrize("reset", [True, False])
def test_a_config_with_a_network_gives_the_same_result_each_time(reset):
    network = {"class": "torch.nn.Linear", "in_features": 2, "out_features": 3}
    estimator = {"class": "Neural", "network": network, "steps": 2, "reset": reset}
    config = tiny(environment=TINY | {"horizon": 32}, learners={"neural": QUICK | {"estimator": estimator}})
    first = run(config, progress=False)
    assert not first.attrs["failures"]
    pd.testing.assert_frame_equal(first, run(config, progress=False))
