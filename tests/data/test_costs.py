"""A cost is never a feature, whatever its heading."""

import pandas as pd
import pytest

from torchbandit.data import FeatureEncoder, ReadOptions, read_log, read_table


def plays(heading, **more):
    return pd.DataFrame({"round": [1, 1, 2, 2], "arm": list("xyxy"), "reward": 1, heading: [5, 7, 6, 9], **more})


@pytest.mark.parametrize(
    ("heading", "resource"),
    [
        *(("Costs", "cost"), ("totalCost", "cost"), ("Kosten", "cost"), ("cost:tokens", "tokens")),
        *(("Total cost (EUR)", "eur"), ("usd_cost", "usd"), ("Costs in USD", "usd"), ("cost.seconds", "seconds")),
    ],
)
def test_a_plain_cost_is_a_resource(heading, resource):
    for found in (read_log(plays(heading)), read_table(plays(heading))):
        assert (found.resources, found.encoder.columns) == ([resource], [])
        assert found.outcomes[..., 1].ravel().tolist() == [5, 7, 6, 9]


@pytest.mark.parametrize("heading", ["api_cost", "usage.cost", "Spend ($)", "usd", "total_cost"])
def test_any_other_is_left_out_with_a_note(heading):
    for found in (read_log(plays(heading, cost_ms=1)), read_table(plays(heading, cost_ms=1))):
        assert (found.resources, found.encoder.columns) == (["ms"], [])
        assert any("a cost by its name" in note for note in found.notes)


def test_a_cost_that_is_known_before_the_play_stays_a_feature():
    frame = plays("total_cost")
    assert read_log(frame, options=ReadOptions(numbers="total_cost")).encoder.columns == ["total_cost"]
    assert read_log(frame, encoder=FeatureEncoder.fit(frame[["total_cost"]])).contexts[:, 1].max() == 1
    assert read_log(frame, columns={"basket": "total_cost"}).encoder.columns == ["basket"]
    assert read_table(plays("size", shipping_cost=[2, 2, 3, 3])).encoder.columns == ["shipping_cost", "size"]
    assert read_log(plays("past_spend", costs=["low", "high"] * 2)).encoder.columns == ["costs", "past_spend"]


def test_a_logs_notes_warn_of_likely_outcomes():
    notes = read_log(plays("latency_ms", age=[1, 2, 3, 5])).notes
    assert [note.partition(":")[0] for note in notes if "may be an outcome" in note] == ["latency_ms"]


def test_a_column_that_is_marked_as_a_feature_is_no_cost():
    log = read_log(pd.DataFrame({"arm": "a", "reward": 1, "feature_cost_guess": [0.5, 2.5, 1.5]}))
    assert (log.resources, log.encoder.columns) == ([], ["feature_cost_guess"])
