from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import refused, router
from torchbandit.data import read_log
from torchbandit.live import Deployment

OPEN_BANDIT = Path(__file__).parents[3] / "shared" / "data" / "open_bandit" / "log.csv.gz"
RANDOM = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "arm": RANDOM.choice(["small", "large"], 60),
        "length": RANDOM.uniform(0, 500, 60),
        "reward": RANDOM.random(60),
        "cost_seconds": RANDOM.uniform(0, 8, 60),
        "Cost (USD)": RANDOM.random(60),
    }
)


def test_a_warm_start_is_a_ridge_regression_matched_by_name(tmp_path):
    LOG.rename(columns={"arm": "model"}).to_csv(tmp_path / "log.csv", index=False)
    deployment = router(clusterer=tb.clusterers.OnePerArm(), estimator=tb.estimators.ClusterRidge(1.0))
    deployment.warm_start(tmp_path / "log.csv", columns={"arm": "model"})
    assert deployment.spent == {"usd": 0, "seconds": 0}
    table = deployment.act([200]).table()
    for arm, rows in LOG.groupby("arm"):
        x = np.column_stack([np.ones(len(rows)), rows.length])
        solved = np.linalg.solve(x.T @ x + np.eye(2), x.T @ rows[["reward", "Cost (USD)", "cost_seconds"]].to_numpy())
        assert table.loc[arm, ["reward", "cost_usd", "cost_seconds"]].tolist() == pytest.approx([1, 200] @ solved)


def test_a_cost_that_the_log_lacks_must_be_stated():
    deployment, log = router(clusterer=tb.clusterers.OnePerArm()), LOG.drop(columns="Cost (USD)")
    with refused(deployment, "no column 'cost_usd'"):
        deployment.warm_start(log)
    deployment.warm_start(log, consumption={"usd": {"small": 1, "large": 3}})
    assert deployment.act([250]).table().cost_usd.to_dict() == pytest.approx({"small": 1, "large": 3}, rel=0.1)


@pytest.mark.parametrize(
    ("log", "arguments", "message"),
    [
        (LOG.replace({"arm": {"large": "huge"}}), {}, "arm column names 'huge'"),
        (LOG.assign(length=LOG.length.mask(LOG.index == 7)), {}, "row 7, column 'length'"),
        (LOG, {"consumption": {"usd": 1}}, "consumption names 'usd'"),
        (read_log(LOG), {}, "read with other features"),
        (read_log(LOG), {"ignore": ["length"]}, "read already"),
    ],
)
def test_a_log_that_does_not_fit_changes_nothing(log, arguments, message):
    deployment = router()
    with refused(deployment, message):
        deployment.warm_start(log, **arguments)


@pytest.mark.skipif(not OPEN_BANDIT.exists(), reason="the Open Bandit sample is not beside the repository")
def test_a_warm_start_on_rare_clicks_without_costs():
    frame = pd.read_csv(OPEN_BANDIT).query("campaign == 'men'").drop(columns="affinity_nonzero")
    log = read_log(frame)
    deployment = Deployment(log.arms, log.encoder)
    deployment.warm_start(log)
    rates = [deployment.act(row).table().reward[str(row.arm)] for row in frame.iloc[::100].itertuples()]
    assert np.mean(rates) == pytest.approx(frame.reward.mean(), rel=0.25)
