"""Files of format version 3 open whole, and play on about as well as their writer did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import Clock, at
from tests.state.common import finishes_alike
from torchbandit.experiments import run

FIXTURES = Path(__file__).parents[1] / "fixtures/v3"


def test_the_default_plays_on():
    """It has played 60 rounds with a buffer of 16 plays, so some are kept whole and some as sums."""
    expected = json.loads((FIXTURES / "expected.json").read_text())
    learner = tb.Learner.load(FIXTURES / "learner_default.pt")
    assert (type(learner.estimator), type(learner.pricer)) == (tb.estimators.Hierarchical, tb.pricers.Solved)
    assert (learner.spent.tolist(), learner.prices.tolist()) == (expected["spent"], expected["prices"])

    world = tb.environments.Synthetic(3, 2, 2, 1, horizon=100, budget_rate=0.2, dtype="float64").start(1, 5)
    assert tb.simulate(learner, world).reward.item() == pytest.approx(expected["final_reward"], rel=0.1)


def test_a_half_finished_experiment_finishes(tmp_path):
    folder = shutil.copytree(FIXTURES / "experiment", tmp_path / "experiment")
    results = run(folder / "config.yaml", folder, resume=True, progress=False)
    expected = pd.read_csv(FIXTURES / "experiment_results.csv")
    finishes_alike(results, expected)


@pytest.mark.parametrize("in_a_store", [False, True])
def test_a_deployment_and_a_store_of_version_1_keep_their_books_and_their_day(tmp_path, in_a_store):
    """Nine plays cost 0.5, and r0 was amended to 0.25. r10 was cancelled, r11 has cost 1.5, and r12 holds 2."""
    store = in_a_store and shutil.copy(FIXTURES.parent / "store_v1.db", tmp_path)
    clock = Clock("2026-06-01T12:30Z")
    router = tb.Deployment.load(FIXTURES / "deployment.pt", clock=clock, store=store or None)
    assert (router.budget, router.spent, router.reserved) == ({"usd": 1010}, {"usd": 6.25}, {"usd": 2})
    assert router.observe(router.act({"length": 11}, id="r11").id, 1.0).complete
    router.amend("r1", {"usd": 0})
    assert (router.spent, router.pending) == ({"usd": 5.75}, ["r12"])
    if store:
        assert router.history()["cost_usd"].tolist() == [0.25, 0, *[0.5] * 8, 1.5]
    clock.now = at("2026-06-01T22:00Z")  # midnight in Paris
    assert (router.budget, router.spent, router.reserved) == ({"usd": 1000}, {"usd": 0}, {"usd": 0})
