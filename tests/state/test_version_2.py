"""Files of format version 2 open whole, and play on about as well as their writer did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchbandit as tb
from tests.state.common import finishes_alike
from torchbandit.experiments import run
from torchbandit.experiments.planning import notation

FIXTURES = Path(__file__).parents[1] / "fixtures/v2"


@pytest.mark.parametrize("name", ["default", "logistic", "neural"])
def test_a_learner_plays_on(name):
    """The decision of round 40 has had its cost. That of round 42 has had nothing, and has bounds of its own."""
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    learner = tb.Learner.load(FIXTURES / f"learner_{name}.pt")
    found = learner.spent, learner.ledger.reserved, learner.pending.decisions[42].propensities
    assert [each.tolist() for each in found] == [expected[key] for key in ("spent", "reserved", "propensities")]

    world = tb.environments.Synthetic(3, 2, 2, 1, horizon=100, budget_rate=0.4, dtype="float64").start(1, 5)
    for round, decision in learner.pending.decisions.items():
        outcomes = world.outcomes(round, decision.arms, decision.contexts)[0]
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:] if round == 42 else None)
    assert tb.simulate(learner, world).reward.item() == pytest.approx(expected["final_reward"], rel=0.1)


def test_a_deployment_keeps_its_books():
    """Twelve plays cost 0.5 each. Play 12 has cost 1.5 and has no reward yet, and play 13 holds its bound of 2."""
    router = tb.Deployment.load(FIXTURES / "deployment.pt")
    assert (router.spent, router.reserved, router.pending) == ({"usd": 7.5}, {"usd": 2}, [12, 13])
    assert router.observe(12, 1.0).complete
    router.expire(13)
    assert (router.spent, router.reserved, router.pending) == ({"usd": 9.5}, {"usd": 0}, [])


def test_a_half_finished_experiment_finishes(tmp_path):
    folder = shutil.copytree(FIXTURES / "experiment", tmp_path / "experiment")
    run(folder / "config.yaml", folder, resume=True, progress=False)
    expected = pd.read_csv(FIXTURES / "experiment_results.csv")
    finishes_alike(pd.read_csv(folder / "results.csv"), expected)


def test_labelled_data_with_lists_is_still_read_without_blocks(tmp_path):
    """The record of a run that read lists as text is rewritten as version 2 had it, which knew no other way."""
    rows = [{"label": i % 2, "z": i % 3, "text": [i % 2, i / 40]} for i in range(40)]
    pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
    environment = {"class": "Classification.from_file", "path": tmp_path / "rows.csv"}
    config, folder = {"environment": environment, "runs": 2, "log_points": 1}, tmp_path / "out"
    expected = run(config, folder, overrides={"environment.options.lists_as_text": True}, progress=False)

    saved = notation.read(folder / "config.yaml")
    for settings in (saved, *saved["resolved"]["cells"].values()):
        settings["environment"]["options"] = None
    (folder / "config.yaml").write_text(notation.dump(saved | {"version": 2}))
    shutil.rmtree(folder / "checkpoints")
    assert run(config, folder, resume=True, progress=False)["reward"].equals(expected["reward"])
    assert not run(config, progress=False)["reward"].equals(expected["reward"])
