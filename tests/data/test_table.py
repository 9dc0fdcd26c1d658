from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchbandit.data import ReadOptions, read_table
from torchbandit.errors import InputError

DATA = Path(__file__).parents[3] / "shared" / "data"


def plays(**columns):
    rows = {"round": [1, 1, 2, 2, 3, 3], "arm": list("ababab"), "reward": [1, 2, 3, 4, 5, 6], "cost_usd": 0.5}
    return pd.DataFrame(rows | columns)


def order_of(ids, **options):
    frame = pd.DataFrame({"round": ids, "arm": "a", "reward": range(len(ids))})
    return read_table(frame, options=ReadOptions(**options)).outcomes[:, 0, 0].tolist()


def test_no_features_leaves_the_intercept():
    assert_array_equal(read_table(plays()).contexts, np.ones((3, 1, 1)))


def test_features_that_differ_between_arms():
    table = read_table(plays(fit=[0, 1, 2, 3, 4, 8], size=[10, 10, 20, 20, 50, 50])[1:], scaling="linear")
    assert table.encoder.names == ["intercept", "fit", "size"]
    expected = [[[0, 0, 0], [1, 0, 0]], [[1, 1 / 7, 0.25], [1, 2 / 7, 0.25]], [[1, 3 / 7, 1], [1, 1, 1]]]
    np.testing.assert_allclose(table.contexts, expected)
    assert [note[:3] for note in table.notes if "differs between arms" in note] == ["fit"]


def test_a_category_in_another_letter_case_does_not_differ_between_arms():
    frame = plays(city=["Oslo", "OSLO", "lima", "Lima", "Oslo", "oslo"], zone=["1", "1.0", "2", "2", "1", "1"])
    table = read_table(frame)
    assert table.contexts.tolist() == [[[1, 1, 0, 0]], [[1, 0, 1, 1]], [[1, 1, 0, 0]]]  # 1, Oslo, lima, zone
    assert not any("differs" in note for note in table.notes)
    assert read_table(frame[::-1]).encoder.names == table.encoder.names


def test_an_id_repeated_for_each_arm_is_no_category():
    table = read_table(plays(question=list("xxyyzz"), fit=[0, 1, 2, 3, 4, 8]))
    assert table.encoder.columns == ["fit"]


def test_with_a_contexts_file_no_outcome_is_a_feature():
    contexts = pd.DataFrame({"round": [3.0, 9.0, 1.0, 2.0], "size": [50, 99, 10, 20], "reward": [5, 0, 1, 3]})
    table = read_table(plays(tokens=[6, 1, 4, 2, 9, 3]), contexts, scaling="linear")
    assert table.contexts.tolist() == [[[1, 0]], [[1, 0.25]], [[1, 1]]]
    assert "tokens: left out, since features come from the contexts file" in table.notes


@pytest.mark.parametrize(
    ("rounds", "message"),
    [
        ([1, 2], "outcomes DataFrame, row 4, column 'round': '3' has no row in the contexts DataFrame"),
        ([1, 2, 3, 2], "contexts DataFrame, row 3, column 'round': '2' repeats the round of row 1"),
    ],
)
def test_contexts_need_one_row_per_round(rounds, message):
    with pytest.raises(InputError, match=message):
        read_table(plays(), pd.DataFrame({"round": rounds, "size": 1}))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["2024-01-31", "2024-02-01"], ["01/02/2024", "31/01/2024"]),
        (pd.to_datetime(["2024-01-31", "2024-02-01"]), ["1 Feb 2024", "31 Jan 2024"]),
        ([1, 2], ["2.0", "01"]),
        ([1, 2], ["2", "1", "spare"]),
        (["q1", "q2"], ["q2", "q1"]),
    ],
)
def test_rounds_match_by_value(ours, theirs):
    contexts = pd.DataFrame({"round": theirs, "size": range(len(theirs))})
    table = read_table(pd.DataFrame({"round": ours, "arm": "a", "reward": 0}), contexts)
    assert table.contexts[:, 0, 1].tolist() == [1, 0]


def test_mapped_names():
    frame = plays(correct=[0, 1] * 3, price=2).rename(columns={"arm": "Model Name"})
    table = read_table(frame, columns={"arm": "model name", "reward": "correct", "cost_eur": "price"})
    assert table.resources == ["eur", "usd"]
    assert table.outcomes[0].tolist() == [[0, 2, 0.5], [1, 2, 0.5]]
    assert table.encoder.columns == []  # the displaced reward did not become a feature


def test_a_bare_cost_is_a_resource():
    assert read_table(plays(Cost=range(6)), ignore="cost_usd").resources == ["cost"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ignore": ["tokns"]}, "ignore names 'tokns', but the columns .*'tokens'"),
        ({"ignore": ["reward"]}, "needed as the reward"),
        ({"columns": {"cost_tokens": "tokns"}}, "columns names 'tokns'"),
        ({"columns": {"arm": "model"}}, "columns names 'model'"),
        ({"options": ReadOptions(categories=["tokns"])}, "categories names 'tokns'"),
        ({"scaling": "log"}, "scaling must be 'rank' or 'linear', not 'log'"),
    ],
)
def test_a_misspelt_argument_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        read_table(plays(tokens=1), **arguments)


def test_lookalike_arms_that_meet_in_a_round_are_two_arms():
    assert read_table(plays(arm=list("aAaAaA"))).arms == ["A", "a"]


@pytest.mark.parametrize(
    "ids",
    [
        ["10", "-1.5", "2"],
        ["q10", "q1", "q2"],
        ["1.10", "1.1", "1.2"],
        [2**62 + 2, 2**62, 2**62 + 1],
        [str(10**20 + i) for i in (2, 0, 1)],
        ["01/01/2025", "31/01/2024", "01/02/2024"],
        ["1/1/25", "1/31/24", "2/1/24"],
        ["01.03.2024", "02.01.2024", "01.02.2024"],
        ["2024/3/1", "2024/1/12", "2024/2/1"],
        ["Apr 1, 2024", "12 January 2024", "1-Feb-24"],
        ["1/13/2024 1:00 PM", "1/13/2024 12:30 AM", "1/13/2024 11:00 AM"],
        ["January 2025", "Apr 2024", "Sept 2024"],
        ["Jan-25", "Nov-24", "Dec-24"],
        ["01/2025", "02/2024", "11/2024"],
        ["Apr 2", "Feb 27", "Feb 28"],
        ["August", "Feb", "May"],
        ["Fri", "Monday", "Tues"],
        ["Q1 2025", "Q2 2024", "Q4 2024"],
        ["Week 1, 2025", "Week 9, 2024", "Week 52, 2024"],
        ["1 pm", "12:30 a.m.", "12:00 PM"],
        ["Wed 1st Jan 2025", "Thu 2nd May 2024", "Tue 31st Dec 2024"],
        ["2024-01-01T09:00:00-05:00", "2024-01-01T11:00:00+02:00", "2024-01-01T10:00:00Z"],
    ],
)
def test_rounds_are_in_order_of_id(ids):
    assert order_of(ids) == [1, 2, 0]


def test_doubtful_dates_need_the_option():
    ids = ["01/02/2024", "02/01/2024"]
    assert (order_of(ids, day_first=True), order_of(ids, day_first=False)) == ([1, 0], [0, 1])
    assert order_of(ids, categories=["round"]) == [0, 1]
    with pytest.raises(InputError, match=r"row 0, column 'round'.*day_first"):
        order_of(ids)
    with pytest.raises(InputError, match="'01/13/2024' is not a date with the day first"):
        order_of(["13/01/2024", "01/13/2024"])
    with pytest.raises(InputError, match="'2024-02-30' is not a date"):
        order_of(["2024-02-28", "2024-02-30"])


@pytest.mark.parametrize("seed", range(5))
def test_row_order_changes_only_the_file_order(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame([(f"q{t}", f"m{k}") for t in range(40) for k in range(12)], columns=["round", "arm"])
    frame = frame.assign(
        reward=random.normal(size=480),
        fit=np.where(random.random(480) < 0.1, np.nan, random.normal(size=480)),
        topic=random.choice(["a", "A", "b"], 40).repeat(12),
    ).sample(frac=0.8, random_state=seed)
    table, other = read_table(frame), read_table(frame.sample(frac=1, random_state=seed))
    for field in ("contexts", "outcomes", "available", "arms", "notes"):
        assert_array_equal(getattr(table, field), getattr(other, field))
    assert table.file_order.tolist() == [int(name[1:]) for name in frame["round"].unique()]
    for row in frame.to_dict("records"):
        cell = int(row["round"][1:]), int(row["arm"][1:])
        assert table.outcomes[cell] == row["reward"]
        np.testing.assert_allclose(table.contexts[cell], table.encoder.transform_row(row))
    assert table.available.sum() == len(frame)


@pytest.mark.skipif(not DATA.exists(), reason="the public tables are not beside the repository")
@pytest.mark.parametrize(("name", "shape"), [("bfcl", (1632, 49, 3)), ("zeroeval", (2840, 28, 2))])
def test_public_tables_agree_with_a_pandas_pivot(name, shape):
    table = read_table(DATA / name / "outcomes.csv.gz", DATA / name / "contexts.csv.gz")
    frame = pd.read_csv(DATA / name / "outcomes.csv.gz")
    assert table.outcomes.shape == shape and table.available.all() and table.contexts.shape[1] == 1
    for i, column in enumerate(["reward", *(f"cost_{resource}" for resource in table.resources)]):
        pivot = frame.pivot(index="round", columns="arm", values=column)
        np.testing.assert_allclose(table.outcomes[..., i], pivot[table.arms], rtol=1e-9)
    contexts = pd.read_csv(DATA / name / "contexts.csv.gz")
    assert set(table.encoder.columns) == set(contexts) - {"round", "item"}
