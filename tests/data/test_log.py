from pathlib import Path

import pandas as pd
import pytest

from torchbandit.data import FeatureEncoder, ReadOptions, read_log
from torchbandit.errors import InputError

OPEN_BANDIT = Path(__file__).parents[3] / "shared" / "data" / "open_bandit" / "log.csv.gz"
LOG = pd.DataFrame({"arm": [10, 2, 10], "reward": [True, False, True], "age": [20, 60, 30]})


def test_a_log_by_hand():
    log = read_log(LOG.assign(round=[5, 5, 1], cost_usd=[1, 2, 3], propensity=[0.1, 0.2, 0.5]), scaling="linear")
    assert (log.arms, log.played.tolist(), log.played.dtype) == (["2", "10"], [1, 0, 1], "int64")
    assert (log.resources, log.outcomes.tolist()) == (["usd"], [[1, 1], [0, 2], [1, 3]])
    assert log.contexts.tolist() == [[1, 0], [1, 1], [1, 0.25]]
    assert sorted(note.split(":")[0] for note in log.notes) == sorted([*LOG, "round", "cost_usd", "propensity"])


def test_a_given_encoder_reads_its_own_columns():
    encoder = FeatureEncoder.fit(pd.DataFrame({"age": [0, 80]}))
    log = read_log(LOG.assign(height=[1, 2, 3]), encoder=encoder)
    assert log.encoder is encoder and log.contexts[:, 1].tolist() == [0.25, 0.75, 0.375]
    with pytest.raises(InputError, match=r"lacks the encoder's feature columns \['age'\]"):
        read_log(LOG.drop(columns="age"), encoder=encoder)


@pytest.mark.parametrize("stray", ["GIFT", "gift.", "\uff47ift", "gift\u200b", "gift\0"])
def test_a_mistyped_arm_is_refused_unless_the_user_insists(stray):
    frame = LOG.assign(arm=["gift", stray, "gift"])
    with pytest.raises(InputError, match=r"row 1, column 'arm'.*looks like the arm 'gift'"):
        read_log(frame)
    assert set(read_log(frame, options=ReadOptions(categories=["arm"])).arms) == {"gift", stray}


def test_a_numbered_arm_with_a_point_is_no_second_arm():
    with pytest.raises(InputError, match=r"'7\.0' looks like the arm '7'"):
        read_log(LOG.assign(arm=["7", "7.0", "7"]))


@pytest.mark.skipif(not OPEN_BANDIT.exists(), reason="the public log is not beside the repository")
def test_open_bandit():
    log = read_log(OPEN_BANDIT)
    assert log.arms == [str(arm) for arm in range(80)] and log.resources == []
    assert log.outcomes.reshape(6, 10_000).sum(1).tolist() == [38, 46, 46, 42, 69, 46]  # its published clicks
    assert log.encoder.columns == ["campaign", "policy", "position", *(f"user_feature_{i}" for i in range(4))]


@pytest.mark.parametrize("heading", ["probability", "_label_probability", "p"])
def test_a_logged_chance_is_no_feature_of_a_log_but_a_price_is(heading):
    log = pd.DataFrame({"arm": ["a", "b", "a"], "reward": [1, 0, 1], heading: [0.8, 0.2, 0.5]})
    assert read_log(log).encoder.names == ["intercept"]
    assert len(FeatureEncoder.fit(log[[heading]]).names) == 2
    assert read_log(log.assign(p=[3, 5, 9])).encoder.names == ["intercept", "p"]
