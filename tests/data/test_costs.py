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


RATIOS = ["Cost / conv.", "Cost per result", "costPerClick", "Cost/day", "Avg. cost", "cost_rate", "Cost (%)", "CPA"]
RATIOS += ["Avg. CPC", "eCPM", "CPM (cost per 1,000 impressions)", "Conv. value / cost", "ROAS", "Spend per click"]


@pytest.mark.parametrize("heading", RATIOS)
@pytest.mark.parametrize(("beside", "resources"), [({}, []), ({"Cost": 1}, ["cost"])])
def test_a_ratio_is_no_resource_and_no_feature(heading, beside, resources):
    for found in (read_log(plays(heading, **beside)), read_table(plays(heading, **beside))):
        assert (found.resources, found.encoder.columns) == (resources, [])
        assert any("a ratio of a cost" in note for note in found.notes)


def test_the_user_may_say_what_a_ratio_is():
    frame = plays("cost_per_click")
    for ours in ("cost_usd", "cost_per_click"):
        assert read_log(frame, columns={ours: "cost_per_click"}).outcomes[:, 1].tolist() == [5, 7, 6, 9]
    log = read_log(frame, options=ReadOptions(numbers="cost_per_click"))
    assert (log.resources, log.encoder.columns) == ([], ["cost_per_click"])


def test_a_cost_for_each_play_is_a_resource_if_it_is_the_only_cost():
    assert read_log(plays("cost_per_sms")).resources == ["per_sms"]
    assert read_log(plays("cost_per_call")).resources == ["per_call"]
    assert read_log(plays("cost_per_call", cost_usd=1)).resources == ["usd"]
    assert read_log(plays("Cost per call", **{"Amount spent (USD)": 1})).resources == []


def test_a_slash_may_give_the_unit():
    assert read_log(plays("Cost/USD", **{"cost/ms": 1})).resources == ["ms", "usd"]
