"""A learner's state of version 3 opens whole, and plays on as its writer did."""

import json
from pathlib import Path

import pytest

import torchbandit as tb

FIXTURES = Path(__file__).parents[1] / "fixtures/v3"


def test_the_default_plays_on():
    """It has played 60 rounds with a buffer of 16 plays, so some are kept whole and some as sums."""
    expected = json.loads((FIXTURES / "expected.json").read_text())
    learner = tb.Learner.load(FIXTURES / "learner_default.pt")
    assert (type(learner.estimator), type(learner.pricer)) == (tb.estimators.Hierarchical, tb.pricers.Solved)
    assert (learner.spent.tolist(), learner.prices.tolist()) == (expected["spent"], expected["prices"])

    world = tb.environments.Synthetic(3, 2, 2, 1, horizon=100, budget_rate=0.2, dtype="float64").start(1, 5)
    assert tb.simulate(learner, world).reward.item() == pytest.approx(expected["final_reward"], rel=1e-9)
