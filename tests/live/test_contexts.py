import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.live.common import refused
from torchbandit.data import FeatureEncoder
from torchbandit.live import Deployment

ARMS = ["a", "b", "c"]
RANDOM = np.random.default_rng(0)
LOG = pd.DataFrame({"arm": RANDOM.choice(ARMS, 3000), "Width": RANDOM.random(3000), "depth": RANDOM.random(3000)})
LOG["reward"] = 1 + 10 * LOG.Width + 100 * LOG.depth
ROWS = pd.DataFrame({"depth": [0.1, 0.2, 0.3], "Width": [0.5, 0.5, 0.7]})
REWARDS = [16, 26, 38]


def trained(features):
    deployment = Deployment(ARMS, features)
    deployment.warm_start(LOG)
    return deployment


def expected_rewards(deployment, context, available=None):
    return pytest.approx(deployment.act(context, available).table().reward[ARMS].tolist(), abs=0.3)


@pytest.fixture(scope="module")
def plain():
    return trained(["Width", "depth"])


@pytest.fixture(scope="module")
def encoder():
    return FeatureEncoder.fit(LOG[["Width", "depth"]], "linear")


@pytest.mark.parametrize(
    "context",
    [
        {"depth": 0.1, "Width": 0.5, "prompt": "not a feature"},
        ROWS.iloc[0],
        ROWS.iloc[:1],
        ROWS.iloc[:1].set_axis(["request 17"]),
        next(ROWS.itertuples()),
        [0.5, 0.1],
        np.array([0.5, 0.1], np.float32),
        torch.tensor([[0.5, 0.1]]),
    ],
)
def test_every_form_of_a_shared_context_reads_alike(plain, context):
    assert expected_rewards(plain, context) == [16] * 3


@pytest.mark.parametrize(
    "context",
    [
        ROWS,
        ROWS.set_axis(ARMS).iloc[::-1],
        ROWS.assign(Arm=ARMS).iloc[[1, 2, 0]],
        ROWS[["Width", "depth"]].to_numpy(),
    ],
)
def test_a_row_per_arm_goes_by_name_or_else_in_order(plain, context):
    assert expected_rewards(plain, context) == REWARDS


def test_only_playable_arms_need_a_row():
    deployment = trained(["Width", "depth"])
    some = ROWS.set_axis(ARMS).iloc[2:]
    assert deployment.act(some, available=["c"]).expected_reward == pytest.approx(38, abs=0.3)
    with refused(deployment, r"no row for \['a', 'b'\]"):
        deployment.act(some)
    with refused(deployment, "context names 'A'"):
        deployment.act(ROWS.set_axis(["A", "B", "C"]))
    with refused(deployment, "context has 'a' twice"):
        deployment.act(ROWS.set_axis(["a", "a", "b"]))
    deployment.retire_arm("a")
    assert deployment.act(ROWS.iloc[1:], available=["b"]).expected_reward == pytest.approx(26, abs=0.3)


def test_counted_features_are_named_as_pandas_names_an_arrays_columns():
    deployment = Deployment(ARMS, 2)
    deployment.warm_start(LOG.rename(columns={"Width": 0, "depth": 1}))
    assert expected_rewards(deployment, [0.5, 0.1]) == [16] * 3
    assert expected_rewards(deployment, pd.Series([0.5, 0.1])) == [16] * 3


def test_an_encoder_takes_named_values_or_its_own_output(encoder):
    deployment = trained(encoder)
    assert expected_rewards(deployment, ROWS) == REWARDS
    assert expected_rewards(deployment, encoder.transform(ROWS)) == REWARDS
    for unnamed in ([0.5, 0.1], [0.5, 0.1, 0.2]):
        with refused(deployment, r"must name its values \['depth', 'width'\]"):
            deployment.act(unnamed)


def test_a_value_may_be_missing_only_where_the_sample_had_gaps():
    sample = pd.DataFrame({"age": [20, None, 40, 50], "income": [1, 2, 3, 5], "plan": ["free", "paid"] * 2})
    deployment = Deployment(ARMS, sample)
    assert deployment.act({"age": None, "income": 2, "plan": "unheard of"}).arm in ARMS
    with refused(deployment, "'Income' must be a finite number, got nan"):
        deployment.act({"age": 30, "Income": np.nan, "plan": "free"})


@pytest.mark.parametrize("scaling", ["rank", "linear"])
@pytest.mark.parametrize("from_a_log", [False, True])
def test_a_number_is_still_used_beyond_the_range_of_the_encoders_sample(scaling, from_a_log):
    encoder = tb.data.FeatureEncoder.fit(pd.DataFrame({"tokens": np.linspace(10.5, 20.5, 50)}), scaling)
    deployment, tokens = tb.Deployment(["a"], encoder), np.random.default_rng(0).uniform(-100, 100, 200)
    if from_a_log:
        deployment.warm_start(pd.DataFrame({"arm": "a", "tokens": tokens, "reward": 2 * tokens}))
    for value in [] if from_a_log else tokens:
        deployment.observe(deployment.act({"tokens": value}).id, 2 * value)
    assert [deployment.act({"tokens": value}).expected_reward for value in (-60, 80)] == pytest.approx(
        [-120, 160], rel=0.03
    )
    assert encoder.transform_row({"tokens": 80}).tolist() == [1, 1]
