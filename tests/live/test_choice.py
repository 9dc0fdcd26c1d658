import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import ROW, router
from torchbandit.live import Deployment


def worked(**parts):
    """Under a ridge of 1, three plays of an arm give 3/4 of their mean: a (0.75, 1.5 usd) and b (3, 6 usd)."""
    deployment = Deployment(
        ["a", "b"],
        budget={"usd": 100},
        max_consumption={"usd": 8},
        horizon=50,
        clusterer=tb.clusterers.OnePerArm(),
        estimator=tb.estimators.ClusterRidge(1.0),
        **parts,
    )
    deployment.warm_start(
        pd.DataFrame({"arm": list("aaabbb"), "reward": [1] * 3 + [4] * 3, "cost_usd": [2] * 3 + [8] * 3})
    )
    return deployment


class OnePrice(tb.pricers.Pricer):
    def __init__(self, price):
        super().__init__()
        self.price = price

    def forward(self):
        return self.prices + self.price


class HalfMore(tb.oracles.Greedy):
    def forward(self, *arguments):
        greedy = super().forward(*arguments)
        return lambda contexts, round: (greedy(contexts, round)[0], 0.5)


def test_a_choice_gives_the_terms_of_its_score():
    choice = worked(pricer=OnePrice(0.25), oracle=HalfMore()).act()
    assert (choice.arm, choice.reason, choice.prices) == ("b", None, {"usd": 0.25})
    assert [choice.score, choice.expected_reward, choice.bonus] == pytest.approx([2, 3, 0.5])
    assert choice.expected_consumption == pytest.approx({"usd": 6})
    assert (
        str(choice)
        == "Decision 0 goes to b, which should earn about 3 for 6 usd, ahead of a at about 0.75 for 1.5 usd."
    )


def test_a_choice_is_strict_json():
    choice = router().act(ROW)
    assert json.loads(json.dumps(dataclasses.asdict(choice), allow_nan=False))["arm"] == choice.arm


def test_its_table_shows_the_arms_passed_over():
    table = worked(pricer=OnePrice(0.25), oracle=HalfMore()).act(available=["a"]).table()
    assert list(table.index) == ["b", "a"]
    assert list(table) == ["score", "reward", "cost_usd", "bonus", "available", "affordable"]
    np.testing.assert_allclose(table.to_numpy(float), [[2, 3, 6, 0.5, 0, 1], [0.875, 0.75, 1.5, 0.5, 1, 1]])


def test_a_no_op_when_every_arm_costs_more_than_it_earns():
    choice = worked(pricer=OnePrice(1.0), oracle=tb.oracles.Greedy()).act()
    assert (choice.arm, choice.reason, choice.score, choice.expected_reward) == (None, "unprofitable", 0, 0)
    assert str(choice) == (
        "Decision 0 plays nothing: b would earn about 3 for 6 usd, but the budget is saved for requests on which it "
        "buys more."
    )
    assert choice.table().score.tolist() == pytest.approx([-0.75, -3])


def test_a_no_op_tells_a_reserved_budget_from_a_spent_one():
    deployment = router(budget={"usd": 6, "seconds": 100})
    first = deployment.act([1], ["large"])
    assert deployment.act([1], ["large"]).reason == "reserved"
    deployment.expire(first.id)
    assert deployment.act([1], ["large"]).reason == "exhausted"
    assert deployment.act([1], []).reason == "unavailable"
    assert deployment.act([1]).arm == "small"


def test_a_no_op_when_the_explorer_has_discarded_the_available_arms():
    deployment = router(explorer=tb.explorers.SubsetInTurn(1))
    (discarded,) = {"small", "large"} - {deployment.act([1]).arm}
    assert deployment.act([1], [discarded]).reason == "explorer"
