import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rankdata

from torchbandit.data import FeatureEncoder, ReadOptions
from torchbandit.errors import InputError


def people(seed, rows=300):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "Income (EUR)": np.where(random.random(rows) < 0.1, np.nan, random.lognormal(10, 2, rows)),
            "visits": random.poisson(1, rows),
            "member": random.random(rows) < 0.3,
            "city": random.choice(["Oslo", "OSLO", "Lima", "NA", None, f"town {seed}"], rows),
        }
    )


def test_rank_scaling_follows_middle_ranks():
    values = np.random.default_rng(0).lognormal(0, 3, 2000).round(1)
    frame, ranks = pd.DataFrame({"x": values}), rankdata(values)
    assert_allclose(
        FeatureEncoder.fit(frame).transform(frame)[:, 1], (ranks - ranks.min()) / np.ptp(ranks), atol=1 / 128
    )


@pytest.mark.parametrize("scaling", ["rank", "linear"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e200, 0), (1.8, 32)])
def test_any_unit_gives_the_same_features(scaling, factor, shift):
    frame = pd.DataFrame({"x": np.random.default_rng(1).normal(size=500)})
    other = frame * factor + shift
    expected = FeatureEncoder.fit(frame, scaling).transform(frame)
    assert_allclose(FeatureEncoder.fit(other, scaling).transform(other), expected, atol=1e-9)


@pytest.mark.parametrize("scaling", ["rank", "linear"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_frames_and_a_reloaded_encoder_agree_on_new_data(scaling, seed):
    encoder, new = FeatureEncoder.fit(people(seed), scaling), people(seed + 10)
    features = encoder.transform(new)
    assert features.min() == 0 and features.max() == 1 and (features[:, 0] == 1).all()
    loaded = FeatureEncoder.from_state(json.loads(json.dumps(encoder.state())))
    assert_array_equal(loaded.transform(new), features)
    assert_allclose([loaded.transform_row(row) for row in new.to_dict("records")], features, atol=1e-12)


def test_the_stored_format_still_opens():
    path = Path(__file__).parents[1] / "fixtures" / "feature_encoder_v1.json"
    encoder = FeatureEncoder.from_state(json.loads(path.read_text()))
    assert encoder.names == ["intercept", "age", "age is missing", "plan=free", "plan=paid"]
    for age, plan, expected in (
        (50, "Paid", [1, 0.75, 0, 0, 1]),
        (None, "unseen", [1, 0.5, 1, 0, 0]),
        (1e300, pd.NA, [1, 1, 0, 0, 0]),
        ("25", "free", [1, 0.25, 0, 1, 0]),
    ):
        assert encoder.transform_row({"Age": age, "plan": plan, "extra": 1}).tolist() == expected


@pytest.mark.parametrize(
    "state",
    [{}, None, {"version": 3, "columns": [], "notes": []}, {"version": 1, "columns": [{"kind": "x"}]}],
)
def test_a_bad_state_is_refused(state):
    with pytest.raises(InputError, match="cannot load"):
        FeatureEncoder.from_state(state)


@pytest.mark.parametrize("row", [{"age": np.inf}, {"age": "old"}, {"age": [1, 2]}, {"aeg": 3}])
def test_a_bad_row_is_refused(row):
    with pytest.raises(InputError, match="feature 'age'"):
        FeatureEncoder.fit(pd.DataFrame({"age": [1, 2]})).transform_row(row)


def test_coefficients_in_user_units():
    frame = pd.DataFrame(np.random.default_rng(2).normal([500, -3], [100, 0.01], (50, 2)), columns=["a", "b"])
    encoder = FeatureEncoder.fit(frame, "linear")
    fitted = np.linalg.lstsq(encoder.transform(frame), 7 + 0.02 * frame.a - 40 * frame.b, rcond=None)[0]
    assert_allclose(encoder.in_user_units([fitted, 2 * fitted]), [[7, 0.02, -40], [14, 0.04, -80]])
    with pytest.raises(InputError, match="scaling='linear'"):
        FeatureEncoder.fit(frame).in_user_units(fitted)


@pytest.mark.parametrize(
    ("name", "values", "note"),
    [
        ("userId", [1, 2] * 50, "left out, an id by its name"),
        ("Unnamed: 0", range(100), "left out, an id by its name"),
        ("x", range(500, 600), "left out, an id"),
        ("x", [10**9 + 7919 * i for i in range(100)], "left out, an id"),
        ("x", [f"question {i}" for i in range(100)], "left out, an id or free text"),
        ("x", pd.date_range("2024-01-01", periods=4).repeat(25), "left out, a date"),
        ("x", ["01/02/2024", "02/01/2024"] * 50, "left out, a date"),
        ("x", [3.5] * 100, "left out, constant"),
        ("x", ["a"] * 100, "left out, constant"),
        ("x", [None] * 100, "left out, empty"),
        ("x", ["n/a"] * 100, "left out, empty"),
        ("heat_index", [i * i for i in range(100)], "number from 0 to 9801"),
        ("x", ["1", "n/a", "#DIV/0!", "2.5"] * 25, "number from 1 to 2.5, rank scaling; 50 missing"),
        ("x", ["yes", "No"] * 50, "number from 0 to 1"),
        ("x", ["yes", "no", "maybe"] * 33, "category with 3 levels"),
        ("x", ["00501", "10001", "501"] * 33, "category with 3 levels"),
        ("x", ["18-24", "25-34", "65"] * 33, "category with 3 levels"),
        ("x", ["1 day", "1 week", "1 month"] * 33, "category with 3 levels"),
        ("x", ["1 year", "2 years", "3 stars"] * 33, "category with 3 levels"),
        ("x", ["4K", "8K", "1080p"] * 33, "category with 3 levels"),
        ("x", ["900", "1.2 k", "3 M"] * 33, "number from 900 to 3e+06"),
        ("x", ["Oslo", "OSLO ", "oslo.", "Lima"] * 25, "category with 2 levels"),
        ("x", [b"a", b"\xff"] * 50, "category with 2 levels"),
        ("x", pd.Series(["a", "\ud800"] * 50, dtype=object), "category with 2 levels"),
        ("x", pd.to_timedelta([1, 2], unit="min").astype(object), "number from 60 to 120"),
        ("x", [1, None] * 50, "category with 1 level; 50 missing"),
        ("x", ["a", "b"] * 200 + [f"r{i}" for i in range(50)], "category with 2 levels; 50 rarer"),
    ],
)
def test_what_becomes_of_a_column(name, values, note):
    encoder = FeatureEncoder.fit(pd.DataFrame({name: values}))
    assert encoder.notes[0].split(": ", 1)[1].startswith(note)
    assert bool(encoder.columns) != note.startswith("left out")


def test_a_stray_word_among_numbers_is_refused():
    with pytest.raises(InputError, match=r"row 2, column 'x': 'about 3' is not a number.*categories"):
        FeatureEncoder.fit(pd.DataFrame({"x": [1, 2, "about 3"]}))


def test_options_overrule_inference():
    frame = pd.DataFrame({"store_id": [1, 2] * 50, "step": range(100)})
    encoder = FeatureEncoder.fit(frame, options=ReadOptions(categories="Store ID", numbers=["step"]))
    assert encoder.names == ["intercept", "step", "store_id=1", "store_id=2"]
    assert encoder.transform_row({"store_id": 2.0, "step": 99}).tolist() == [1, 1, 0, 1]
    with pytest.raises(InputError, match="column 'x': 1,001 categories is past the limit of 1,000"):
        FeatureEncoder.fit(pd.DataFrame({"x": range(1001)}), options=ReadOptions(categories=["x"]))


def test_new_data_takes_the_same_options():
    frame, options = pd.DataFrame({"x": ["1.000", "3.000", "2.000"]}), ReadOptions(decimal=",")
    assert FeatureEncoder.fit(frame, options=options).transform(frame, options=options)[:, 1].tolist() == [0, 1, 0.5]


def test_empty_rows_and_frames_keep_their_shape():
    encoder = FeatureEncoder.fit(people(0))
    assert encoder.transform(people(0)[:0]).shape == (0, len(encoder.names))
    assert encoder.transform(people(0).reindex([-1])).shape == (1, len(encoder.names))
    assert FeatureEncoder.fit(pd.DataFrame(index=range(2))).transform(people(0, 3)).tolist() == [[1]] * 3
