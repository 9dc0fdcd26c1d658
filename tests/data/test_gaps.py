"""Marks for a missing value, and rows that lack an outcome."""

import pandas as pd
import pytest

from torchbandit.cli import main
from torchbandit.data import ReadOptions, read_log, read_table
from torchbandit.data.roles import Reader
from torchbandit.errors import InputError

DROP = ReadOptions(drop_incomplete=True)
LOG = "arm,reward,total_cost,user\nx,1,2,ann\ny,,3,bo\n\nx,0,NA,cy\ny,5,4,di\n"


@pytest.mark.parametrize("mark", [" --", "\\N", ".a", ".z"])
def test_a_mark_is_a_gap_among_numbers_categories_and_arms(save, mark):
    log = read_log(save(f"arm,reward,age,city\nx,1,20,Oslo\nx,1,{mark},{mark}\nx,1,60,Lima\nx,1,60,Lima"))
    assert log.encoder.names == ["intercept", "age", "age is missing", "city=Lima", "city=Oslo"]
    assert log.contexts[:2].tolist() == [[1, 0, 0, 0, 1], [1, 1, 1, 0, 0]]
    path = save(f"arm,reward\nx,1\n{mark},0")
    with pytest.raises(InputError, match="line 3, column 'arm': the cell is empty"):
        read_log(path)
    assert mark.strip() in read_log(path, options=ReadOptions(categories="arm")).arms


@pytest.mark.parametrize("levels", [["++", "--"], [".c", ".py"]])
def test_a_mark_is_a_level_among_its_like(levels):
    log = read_log(pd.DataFrame({"arm": "x", "reward": 1, "kind": levels * 2}))
    assert log.encoder.names[1:] == [f"kind={level}" for level in levels]


def test_rows_that_lack_an_outcome_are_left_out_on_request(save):
    with pytest.raises(InputError, match=r"line 3, column 'reward'.*option drop_incomplete"):
        read_log(save(LOG))
    log = read_log(save(LOG), options=DROP)
    assert log.outcomes.tolist() == [[1, 2], [5, 4]]
    assert "2 of 4 rows left out, since they lack an outcome" in log.notes
    plays = Reader(None, ["user"], DROP).read(save(LOG), "log", ("arm", "reward"))
    assert (plays.positions.tolist(), plays.ignored["user"].cells.to_pylist()) == ([0, 3], ["ann", "di"])


def test_in_a_table_such_an_arm_is_unavailable(save):
    long = "round,size,arm,reward,cost\n1,5,x,,1\n2,7,x,1,\n2,7,y,2,3\n3,9,x,4,5"
    wide = "size,x_reward,y_reward,x_cost,y_cost\n5,,,1,\n7,1,2,,3\n9,4,,5,"
    for text in (long, wide):
        table = read_table(save(text), options=DROP)
        assert table.outcomes.tolist() == [[[0, 0], [2, 3]], [[4, 5], [0, 0]]]
        assert (table.available.tolist(), table.contexts[:, 0, 1].tolist()) == ([[False, True], [True, False]], [0, 1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x,,1\ny,1,", "no row with a reward and every cost"),
        ("x,1,1\nx,2,1\ny,soon,1", "'soon' is not a number"),
        ("x,1,1\n" * 5 + "y,,7\nYhteensä,5,12", "row of totals"),
    ],
)
def test_other_faults_are_still_refused(save, rows, message):
    with pytest.raises(InputError, match=message):
        read_log(save("arm,reward,cost\n" + rows), options=DROP)


def test_the_flag(save, capsys):
    path = str(save("arm,reward\nx,\n" + "".join(f"{'xy'[k % 2]},{k % 7}\n" for k in range(40))))
    assert (main(["cluster", path]), main(["cluster", path, "--drop-incomplete"])) == (2, 0)
    assert "1 of 41 rows left out" in capsys.readouterr().err
