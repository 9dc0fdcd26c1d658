"""Files that commit 8377aa0 wrote open whole, and play on about as well as that commit did.

tests/fixtures/v1/expected.json and experiment_results.csv hold what it reported.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.state.common import finishes_alike
from torchbandit.experiments import run

FIXTURES = Path(__file__).parents[1] / "fixtures/v1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def close_to(values, expected):
    return torch.allclose(values, torch.tensor(expected, dtype=torch.float64), rtol=0.1)


@pytest.mark.parametrize("name", ["default", "paper", "paper_forced", "featureless"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_learner_plays_on(name, saved_again):
    expected, learner = EXPECTED[f"learner_{name}"], tb.Learner.load(FIXTURES / f"learner_{name}.pt")
    if saved_again:
        learner = tb.Learner.restore(learner.snapshot())
    assert (learner.round, learner.labels.tolist()) == (expected["round"], expected["labels"])
    assert (learner.spent.tolist(), learner.prices.tolist()) == (expected["spent"], expected["prices"])
    assert list(learner.pending.decisions) == expected["pending"]

    world = tb.environments.Synthetic(6, 2, 2, 2, horizon=400, budget_rate=0.3, dtype="float64").start(2, 5)
    for round in reversed(expected["pending"]):
        decision = learner.pending.decisions[round]
        outcomes = world.outcomes(round, decision.arms, decision.contexts)[0]
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
    assert close_to(tb.simulate(learner, world).reward, expected["final_reward"])
    assert close_to(learner.spent, expected["final_spent"])
    assert not learner.ledger.reserved.any()


def test_a_deployment_keeps_its_books():
    """Four plays of `large` are pending under bounds of 4 usd and 8 seconds, and its bound has since been cut.

    30 has had no feedback, 31 its reward, 32 an overrun of 5 usd, and 33 both costs: 1.5 usd and 2 seconds.
    """
    expected, router = EXPECTED["deployment"], tb.Deployment.load(FIXTURES / "deployment.pt")
    assert (router.pending, router.budget) == ([30, 31, 32, 33], {"usd": 210, "seconds": 1000})
    assert router.overruns == {"usd": 1, "seconds": 0}
    with pytest.raises(tb.InputError, match="reward of decision 31 was given already, as 1"):
        router.observe(31, 0.0)
    router.expire(30)
    assert router.observe(31, consumption={"usd": 3, "seconds": 1}).complete
    assert router.observe(32, 1.0, {"seconds": 1}).over_bound == {"usd": 1}
    assert router.observe(33, 1.0).complete
    before = expected["spent"]
    assert router.spent == pytest.approx({"usd": before["usd"] + 13.5, "seconds": before["seconds"] + 12})
    assert (router.pending, router.reserved) == ([], {"usd": 0, "seconds": 0})
    assert router.act({"length": 0.9}, ["large"]).expected_reward == pytest.approx(0.95, abs=0.1)


def test_a_deployment_with_no_budget_plays_on():
    expected, router = EXPECTED["deployment_no_budget"], tb.Deployment.load(FIXTURES / "deployment_no_budget.pt")
    assert (router.pending, router.budget, router.spent) == (expected["pending"], {}, {})
    assert router.observe(router.pending[0], 0.7).complete
    for i, arm in enumerate(expected["next_arms"]):
        length = (i * 7 % 10) / 10
        choice = router.act({"length": length})
        assert choice.arm == arm
        router.observe(choice.id, length if arm == "large" else 0.9 - length)
    assert router.pending == []


def test_a_half_finished_experiment_finishes(tmp_path):
    """`paper` is finished, `default` is in the middle of its second wave, and two learners have not begun."""
    folder = shutil.copytree(FIXTURES / "experiment", tmp_path / "experiment")
    run(folder / "config.yaml", folder, resume=True, progress=False)
    finished, uninterrupted = pd.read_csv(folder / "results.csv"), pd.read_csv(FIXTURES / "experiment_results.csv")
    was_finished = "learner == 'paper' or (learner == 'default' and run == 0)"
    pd.testing.assert_frame_equal(finished.query(was_finished), uninterrupted.query(was_finished), rtol=1e-6)
    finishes_alike(finished, uninterrupted)
