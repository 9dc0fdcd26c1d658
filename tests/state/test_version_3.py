"""Files of format version 3 open whole, and play on as their writer did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchbandit as tb
from torchbandit.experiments import run

FIXTURES = Path(__file__).parents[1] / "fixtures/v3"


def test_the_default_plays_on():
    """It has played 60 rounds with a buffer of 16 plays, so some are kept whole and some as sums."""
    expected = json.loads((FIXTURES / "expected.json").read_text())
    learner = tb.Learner.load(FIXTURES / "learner_default.pt")
    assert (type(learner.estimator), type(learner.pricer)) == (tb.estimators.Hierarchical, tb.pricers.Solved)
    assert (learner.spent.tolist(), learner.prices.tolist()) == (expected["spent"], expected["prices"])

    world = tb.environments.Synthetic(3, 2, 2, 1, horizon=100, budget_rate=0.2, dtype="float64").start(1, 5)
    assert tb.simulate(learner, world).reward.item() == pytest.approx(expected["final_reward"], rel=1e-9)


def test_a_half_finished_experiment_finishes(tmp_path):
    folder = shutil.copytree(FIXTURES / "experiment", tmp_path / "experiment")
    results = run(folder / "config.yaml", folder, resume=True, progress=False)
    expected = pd.read_csv(FIXTURES / "experiment_results.csv")
    for column in ("reward", "regret"):
        assert results[column].tolist() == pytest.approx(expected[column].tolist(), rel=1e-6)
