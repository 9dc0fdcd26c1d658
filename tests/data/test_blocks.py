"""Columns of lists, from the file to the learner."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchbandit as tb
from torchbandit import limits
from torchbandit.data import FeatureEncoder, ReadOptions, read_log, read_table
from torchbandit.environments import Classification, Replay
from torchbandit.errors import InputError
from torchbandit.samples import as_log

VECTORS = np.array([[-1, 0, 3], [1, 0.5, 2], [0, 1, -0.5], [2, 2, 1]])
SCALED = (VECTORS + 1) / 4


def rounds(cells, **others):
    return pd.DataFrame({"round": range(len(cells)), "text": cells, **others})


def outcomes(count=4):
    return pd.DataFrame([(t, arm, t % 2, 1.0) for t in range(count) for arm in "ab"]).set_axis(
        ["round", "arm", "reward", "cost_usd"], axis=1
    )


def fit(cells, **options):
    return FeatureEncoder.fit(pd.DataFrame({"text": pd.Series(cells, dtype=object)}), options=ReadOptions(**options))


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        tuple,
        np.float32,
        lambda row: torch.tensor(row, requires_grad=True),
        str,
        repr,
        lambda row: str(row.tolist()),
        lambda row: str(list(row)),
        lambda row: str(tuple(row.tolist())),
        lambda row: "{" + ",".join(map(str, row)) + "}",
        lambda row: "[" + "; ".join(map(str, row)).replace(".", ",") + "]",
    ],
)
def test_every_form_of_a_list_is_the_same_block(form):
    frame = pd.DataFrame({"text": pd.Series([form(row) for row in VECTORS], dtype=object), "z": [0, 1, 0, 1], "a": 1})
    encoder = FeatureEncoder.fit(frame)
    assert (encoder.names, encoder.blocks) == (["intercept", "text[0]", "text[1]", "text[2]", "z"], ((1, 4),))
    assert encoder.notes[1] == "text: block of 3 numbers from -1 to 3, on one linear scale"
    expected = np.column_stack([np.ones(4), SCALED, frame.z])
    assert_array_equal(encoder.transform(frame), expected)
    assert_array_equal([encoder.transform_row(row) for row in frame.to_dict("records")], expected)


@pytest.mark.parametrize("kind", ["csv", "parquet", "fixed", "frame"])
def test_a_long_embedding_keeps_every_digit_in_a_file(tmp_path, kind):
    vectors, path = np.random.default_rng(0).normal(size=(4, 1500)), tmp_path / "file"
    source = rounds(vectors.tolist())[::-1]
    if kind == "fixed":
        source = source.astype({"text": pd.ArrowDtype(pa.list_(pa.float64(), 1500))})
        pa.parquet.write_table(pa.Table.from_pandas(source).replace_schema_metadata(), path)
    elif kind != "frame":
        getattr(source, f"to_{kind}")(path, index=False)
    table = read_table(outcomes(), source if kind == "frame" else path)
    assert_array_equal(table.contexts[:, 0, 1:], (vectors - vectors.min()) / np.ptp(vectors))


@pytest.mark.parametrize("gap", [None, np.nan, [], "", "NA", "[]", [None] * 3])
@pytest.mark.parametrize("part", [[np.nan, 4, 1], [None, 4, 1], "[null, 4, 1]", "[nan 4 1]"])
def test_what_is_missing_gets_the_mean_and_a_flag(gap, part):
    cells = [[0, 1, 1], [0, 1, 1], [3, 2, 1], gap, part]
    encoder = fit(cells)
    assert (encoder.names[-1], encoder.blocks) == ("text is missing", ((1, 4),))
    assert "2 missing" in encoder.notes[0]
    expected = [[1, 0.25, 0.5, 0.25, 1], [1, 0.25, 1, 0.25, 1]]
    assert_allclose(encoder.transform(pd.DataFrame({"text": cells}))[3:], expected)
    assert_allclose([encoder.transform_row({"text": cell}) for cell in (gap, part)], expected)


@pytest.mark.parametrize(
    ("odd", "why"),
    [
        ([1, 2], "has length 2, where the column's lists have 3"),
        (["1", "2", "3"], "is not a flat list of numbers"),
        ([[1, 2, 3]], "is not a flat list of numbers"),
        ([1, [2], 3], "is not a flat list of numbers"),
        ("[1, 2, x]", "is not a flat list of numbers"),
        ([1, 2, np.inf], "has a number that is not finite"),
        ("[1 ... 3]", "is cut short"),
        ("[0,5, 1,5]", "may have commas both in and between"),
        ("timeout", "is not a list"),
        (7, "is not a list"),
    ],
)
def test_lists_that_make_no_block_are_left_out_unless_they_are_asked_for(odd, why):
    cells = [*VECTORS.tolist(), odd]
    encoder = fit(cells)
    assert encoder.columns == [] and encoder.notes[0].startswith("text: left out")
    assert "row 4" in encoder.notes[0] and why in encoder.notes[0]
    with pytest.raises(InputError, match=f"row 4, column 'text'.*{why}"):
        fit(cells, numbers=["text"])
    with pytest.raises(InputError, match=f"row 4, column 'text'.*{why}"):
        fit(list(VECTORS)).transform(pd.DataFrame({"text": cells}))
    with pytest.raises(InputError, match="feature 'text' must be a list of 3 numbers"):
        fit(list(VECTORS)).transform_row({"text": odd})


def test_lists_can_still_be_categories():
    assert fit([["a"], ["a", "b"]] * 3).names[1:] == ["text=['a', 'b']", "text=['a']"]
    assert fit([[7], [9]] * 2).names[1:] == ["text=[7]", "text=[9]"]
    assert fit([[7], [9]], numbers=["text"]).blocks == ((1, 2),)
    assert fit([[1, 2]] * 3).notes == ["text: left out, constant"]
    cells = [np.array([0.5, 1 / 3]), np.array([1.0, 2.0])] * 2
    encoder = fit(cells, categories=["text"])
    assert encoder.names[1:] == [f"text={cell}" for cell in cells[:2]]  # the levels that version 1 saved
    assert encoder.transform(pd.DataFrame({"text": cells}))[:, 1].tolist() == [1, 0, 1, 0]


def test_the_stored_format_opens_and_is_what_is_written():
    state = json.loads((Path(__file__).parents[1] / "fixtures/feature_encoder_v2.json").read_text())
    encoder = FeatureEncoder.from_state(state)
    assert (encoder.blocks, encoder.state()) == (((2, 4),), state)
    assert encoder.transform_row({"age": 30, "text": [0, 9]}).tolist() == [1, 1, 0.25, 1, 0]
    assert encoder.transform_row({"age": 20, "text": None}).tolist() == [1, 0, 0.25, 0.75, 1]
    state["columns"][1]["high"] = -1
    with pytest.raises(InputError, match=r"cannot load.*rising scale"):
        FeatureEncoder.from_state(state)


def test_coefficients_in_user_units():
    encoder = fit(list(VECTORS))
    fitted = np.linalg.solve(np.column_stack([np.ones(4), SCALED]), 7 + VECTORS @ [1, -2, 3])
    assert_allclose(encoder.in_user_units(fitted), [7, 1, -2, 3])


def test_a_block_in_the_outcomes_is_shared_or_each_arms_own():
    plays = outcomes(4).assign(text=list(VECTORS.repeat(2, 0)))
    assert_array_equal(read_table(plays).contexts[..., 1:], SCALED[:, None])
    assert_array_equal(read_table(outcomes(2).assign(text=list(VECTORS))).contexts[..., 1:], SCALED.reshape(2, 2, 3))
    assert_array_equal(read_log(plays).contexts[:, 1:], SCALED.repeat(2, 0))


def test_the_order_of_rows_changes_no_digit():
    cells = [*np.random.default_rng(1).normal(size=(200, 3)), None]
    assert fit(cells).state() == fit(cells[::-1]).state()


def test_several_contexts_files_are_joined_by_round():
    first, second = rounds(list(VECTORS), id=list("abcd"), z=[0, 1, 1, 0]), rounds([0] * 5, z=[0, 1, 1, 0, 9])
    second = second.drop(columns="text").assign(a=[4, 3, 2, 1, 0], id=list("vwxyz"))[::-1]
    table = read_table(outcomes(), [first, second], scaling="linear")
    assert_allclose(table.contexts[:, 0], np.column_stack([np.ones(4), [1, 2 / 3, 1 / 3, 0], SCALED, first.z]))
    assert "the contexts[1] DataFrame: 1 rows left out, for rounds with no outcomes" in table.notes
    assert Replay(table, budget_share=0.5).problem.blocks == ((2, 5),)
    with pytest.raises(InputError, match=r"contexts\[1\] DataFrame, column 'z': the contexts\[0\] DataFrame has other"):
        read_table(outcomes(), [first, second.assign(z=[1, 2, 3, 4, 5])])
    with pytest.raises(InputError, match=r"has no row in the contexts\[1\] DataFrame"):
        read_table(outcomes(), [first, second[:3]])


def test_a_blocks_width_refuses_no_file(monkeypatch):
    wide = np.random.default_rng(2).random((4, 9000))
    assert 2 * wide.shape[1] ** 2 > limits.MODEL_CELLS
    plays = outcomes(2).assign(text=list(wide))
    for read in (read_table, read_log):
        assert read(plays).encoder.blocks == ((1, 9001),)
    assert Classification.from_file(plays[["arm", "text"]], "arm").problem.blocks == ((1, 9001),)
    monkeypatch.setattr(limits, "CELLS", 30_000)
    for read in (read_table, read_log):
        assert "text: left out, since 4 rows with its 9,000 numbers are past" in "".join(read(plays).notes)


def test_a_log_to_be_clustered_has_a_wide_block_only_if_asked():
    plays = outcomes(2).assign(text=list(np.eye(4, 40)), z=[0, 1, 1, 0])
    log = as_log(plays, {})
    assert (log.encoder.names, log.contexts[:, 1].tolist()) == (["intercept", "z"], [0, 1, 1, 0])
    assert "text: left out, a block of 40 numbers; list it under numbers to use it" in log.notes
    assert as_log(plays, {"options": ReadOptions(numbers=["Text"])}).contexts.shape == (4, 42)


def test_labelled_data_passes_its_blocks_on():
    assert Classification(pd.DataFrame({"text": list(VECTORS)}), [0, 1, 0, 1]).problem.blocks == ((1, 4),)
    assert Classification(VECTORS, [0, 1, 0, 1], blocks=[(0, 3)]).problem.blocks == ((0, 3),)


def test_a_deployment_takes_a_block_and_keeps_it(tmp_path):
    router = tb.Deployment(["a", "b"], pd.DataFrame({"text": list(VECTORS)}))
    router.warm_start(outcomes(2).assign(text=list(VECTORS)))
    router.add_arm("c")
    router.save(tmp_path / "router.pt")
    router = tb.Deployment.load(tmp_path / "router.pt")
    assert router._replica.policy.problem.blocks == ((1, 4),)
    features, names = router._replica.features, router._replica.books.terms.names
    for context in ({"text": VECTORS[1]}, {"Text": "[1, 0.5, 2]"}, pd.DataFrame({"text": [VECTORS[1]]}), VECTORS[1]):
        assert features.encode(context, names, np.ones(3, bool))[0].tolist() == [[1, *SCALED[1]]]
        assert router.act(context).id in router.pending
    for bad in (None, [1, np.nan, 2], [1, 2], "soon"):
        with pytest.raises(InputError, match="feature 'text' must be a list of 3 numbers"):
            router.act({"text": bad})


def test_data_without_the_column_gets_its_mean_and_a_warning():
    encoder, means = FeatureEncoder.fit(pd.DataFrame({"text": list(VECTORS), "z": [0, 1, 1, 0]})), SCALED.mean(0)
    with pytest.warns(UserWarning, match="'text' is not given"):
        assert_allclose(encoder.transform_row({"z": 1}), [1, *means, 1])
    with pytest.warns(UserWarning, match="'text' is not given"):
        assert_allclose(encoder.transform(pd.DataFrame({"z": [0, 1]})), [[1, *means, 0], [1, *means, 1]])
    with pytest.warns(UserWarning, match="'text' is not given"):
        assert tb.Deployment(["a", "b"], encoder).act({"z": 1}).arm in ("a", "b")
    with pytest.raises(InputError, match="feature 'z' is not among the keys"):
        encoder.transform_row({"text": VECTORS[0]})


def test_lists_can_be_read_as_text():
    assert fit(list(VECTORS), lists_as_text=True).columns == []
    assert fit([[0, 1], [1, 0]] * 2, lists_as_text=True).names[1:] == ["text=[0, 1]", "text=[1, 0]"]
    assert fit(list(VECTORS), lists_as_text=True, numbers=["text"]).blocks == ((1, 4),)
    with pytest.raises(InputError, match="lists_as_text must be true or false"):
        ReadOptions(lists_as_text="no")


def test_a_problem_keeps_its_blocks():
    problem = tb.Problem(2, 6, 10, blocks=[[4, 6], np.array([1, 4])])
    assert problem.blocks == ((1, 4), (4, 6)) and tb.Problem(2, 6, 10).blocks == ()
    assert problem == tb.Problem(**vars(problem)) == replace(problem) != replace(problem, blocks=())
    learner = tb.Learner(problem, feature_map=tb.feature_maps.Quadratic())
    learner.revise(replace(problem, horizon=20))
    learner = tb.Learner.restore(learner.snapshot())
    assert (learner.problem.blocks, learner.estimator.problem.blocks) == (problem.blocks, ())


@pytest.mark.parametrize("blocks", [(1, 3), None, [(1, 2, 3)], [(-1, 2)], [(2, 2)], [(0, 7)], [(0, 3), (2, 4)], ["ab"]])
def test_bad_blocks_are_refused(blocks):
    with pytest.raises(InputError, match="block"):
        tb.Problem(2, 6, 10, blocks=blocks)
