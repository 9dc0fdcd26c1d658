"""A row per round and columns for each arm gives the long table, or a message that says how to name them."""

import pandas as pd
import pytest

from torchbandit.data import ReadOptions, read_table
from torchbandit.errors import InputError

ROWS = "\n10,1,0,2,8\n30,0.5,1,3,9\n"
OUTCOMES = [[[1, 2], [0, 8]], [[0.5, 3], [1, 9]]]


@pytest.mark.parametrize(
    ("headings", "columns", "resource"),
    [
        ("gpt-4,gpt-4-mini,gpt-4|total_cost,gpt-4-mini|total_cost", None, "cost"),
        ("reward_gpt-4,reward_gpt-4-mini,cost_usd_gpt-4,cost_usd_gpt-4-mini", None, "usd"),
        ("gpt-4 Score,gpt-4-mini score,GPT-4 Cost (EUR),gpt-4-mini Cost (EUR)", None, "eur"),
        ("Correct (gpt-4),Correct (gpt-4-mini),Cost (gpt-4),Cost (gpt-4-mini)", None, "cost"),
        ("gpt-4.won,gpt-4-mini.won,t gpt-4,t gpt-4-mini", {"reward": "{arm}.won", "cost_s": "T_{arm}"}, "s"),
        ("gpt-4,gpt-4-mini,gpt-4_price,gpt-4-mini_price", {"cost_usd": "{arm}_price"}, "usd"),
    ],
)
def test_layouts(save, headings, columns, resource):
    table = read_table(save(f"size,{headings}{ROWS}"), columns=columns)
    assert (table.arms, table.resources, table.outcomes.tolist()) == (["gpt-4", "gpt-4-mini"], [resource], OUTCOMES)
    assert (table.encoder.columns, table.contexts.tolist()) == (["size"], [[[1, 0]], [[1, 1]]])


def test_a_pivoted_frame_gives_the_long_table():
    long = pd.DataFrame({"round": [7, 7, 3], "arm": list("xyy"), "reward": [1, 0, 0.5], "cost_usd": [2, 3, 4]})
    table = read_table(long.pivot(index="round", columns="arm"), pd.DataFrame({"round": [7, 3], "size": [1, 2]}))
    assert table.outcomes.tolist() == [[[0, 0], [0.5, 4]], [[1, 2], [0, 3]]]
    assert (table.available.tolist(), table.contexts[:, 0, 1].tolist()) == ([[False, True], [True, True]], [1, 0])


def test_pipes_in_headings_are_no_separator(save):
    assert read_table(save("x|score,y|score,x|cost,y|cost\n1,0,2,8\n0.5,1,3,9")).outcomes.tolist() == OUTCOMES


def test_nothing_that_follows_from_the_outcomes_is_a_feature(save):
    path = save(
        "size,x,y,x_cost,y_cost,x_words,y_words,route_to,Mean\n10,1,0,2,8,5,6,x,0.5\n"
        "20,NA,,,NA,1,1,x,0\n30,0.5,1,3,9,7,9,Y,0.75"
    )
    table = read_table(path)
    assert (table.outcomes.tolist(), table.encoder.columns) == (OUTCOMES, ["size"])
    assert sum("left out" in note for note in table.notes) == 3
    named = read_table(path, columns={"words": "{arm}_words"}, scaling="linear")
    assert named.contexts.tolist() == [[[1, 0, 0], [1, 0, 0.25]], [[1, 1, 0.5], [1, 1, 1]]]


def test_rewards_alone_need_a_pattern(save):
    path = save("id,size,x,y\n1,10,1,0\n2,30,0,1")
    with pytest.raises(InputError, match=r"a column for each arm.*reward=\{arm\}"):
        read_table(path)
    table = read_table(path, columns={"reward": "{arm}"}, options=ReadOptions(numbers="size"))
    assert (table.arms, table.encoder.columns) == (["x", "y"], ["size"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,x_score,y_score,x_cost,y_cost\n1,1,1,1,1,1", r"could be the columns \{arm\}_score or \{arm\}"),
        ("x_time,y_time,x_cost,y_cost\n1,1,1,1", "a pattern for each outcome"),
        ("arm_1,reward_1,arm_2,reward_2\nx,1,y,0", "has no column 'arm'"),
        ("x_reward,y_reward,x_cost\n1,1,1", "has a column 'y_reward' but no 'y_cost'"),
        ("x,y,x_cost,y_cost,z_cost\n1,1,1,1,1", "has a column 'z_cost' but no 'z'"),
        ("x,free,y,x_cost,y_cost\n1,0,1,1,1", "column 'free': it stands among the arms"),
        ("x,y,x_cost,y_cost\n1,1,1,1\n1,0,1,", "line 3, column 'y_cost': the cell is empty"),
        ("x,y,x_cost,y_cost\n1,1,9 ms,2 s", "column 'y_cost': '2 s' is not in 'ms'"),
        ("id,x,y,x_cost,y_cost\n1,1,1,1,1\n2,1,1,1,1\nAverage,1,1,1,1", "line 4, column 'id'.* totals"),
        ("x_reward,y_reward,mean_reward\n1,0,0.5\n3,1,2", "'mean' .* totals"),
        ("round,x_reward,y_reward\n1,1,\n1,,0", "line 3.*repeats the round of line 2"),
    ],
)
def test_a_doubtful_layout_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_table(save(text))


def test_contexts_need_round_ids_and_a_pattern_must_fit(save):
    path = save("x_reward,y_reward\n1,0")
    with pytest.raises(InputError, match=r"no column 'round'.*contexts are joined"):
        read_table(path, pd.DataFrame({"round": [2], "size": 1}))
    with pytest.raises(InputError, match=r"pattern '\{arm\}_price', but no column"):
        read_table(path, columns={"cost": "{arm}_price"})
