"""Workbooks, JSON and Stata."""

import json
import zipfile
from datetime import date, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchbandit import limits
from torchbandit.cli import main
from torchbandit.data import ReadOptions, read_log, read_table
from torchbandit.errors import InputError

LOG = [["arm", "reward"], ["x", 1], ["y", 0]]
LINES = ['{"arm": "x", "reward": true, "cost": {"usd": 2}}', '{"cost": {"usd": 0.5}, "reward": false, "arm": 7}']


@pytest.fixture
def book(tmp_path):
    def book(hidden=(), **sheets):
        workbook = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def test_a_workbooks_cells_keep_their_types(book):
    rows = [
        *([], [None, "Results"], [None, "Round", "Arm", "Reward", "Cost (min)"]),
        [None, date(2024, 2, 1), 7, True, timedelta(hours=25)],
        [None, date(2024, 1, 2), "007", False, time(0, 1, 30)],
    ]
    table = read_table(book(Notes=[["Made by", "Ada"], ["On", "Monday"]], Data=rows))
    assert (table.arms, table.outcomes.tolist()) == (["007", "7"], [[[0, 1.5], [0, 0]], [[0, 0], [1, 1500]]])


def test_merged_cells_hold_for_each_row(tmp_path):
    frame = pd.DataFrame({"round": [1, 1, 2, 2], "arm": list("xyxy"), "reward": [1, 2, 3, 4]})
    frame.set_index(["round", "arm"]).to_excel(tmp_path / "merged.xlsx")
    assert read_table(tmp_path / "merged.xlsx").outcomes[..., 0].tolist() == [[1, 2], [3, 4]]


def test_one_workbook_may_hold_outcomes_and_contexts(book):
    path = book(Plays=[["round", "arm", "reward"], [1, "x", 1], [2, "x", 0]], More=[["round", "size"], [2, 5], [1, 9]])
    assert read_table(path, path).contexts[:, 0, 1].tolist() == [1, 0]


def test_two_sheets_that_fit_need_the_option(book, capsys):
    path = book(May=LOG, June=[*LOG, ["z", 1]], Old=LOG, hidden=["Old"])
    with pytest.raises(InputError, match="sheets 'May', 'June'; name it with the option sheets"):
        read_log(path)
    assert read_log(path, options=ReadOptions(sheets="june")).arms == ["x", "y", "z"]
    assert main(["cluster", str(path), "--sheets", "July"]) == 2
    assert "sheets names ['July']" in capsys.readouterr().err


def test_a_bad_workbook_is_refused_with_its_place(book, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="sheet 'Data', row 4, column 'reward': 'soon' is not a number"):
        read_log(book(Data=[*LOG, ["x", "soon"]]))
    with pytest.raises(InputError, match="decimal mark"):  # 1.125 is a number, and must not become 1125
        read_log(book(Data=[LOG[0], ["x", 1.125], ["x", "0,5"]]))
    for rows, message in (([], "is empty"), (LOG[:1], "no rows of data")):
        with pytest.raises(InputError, match=message):
            read_log(book(Data=rows))
    with zipfile.ZipFile(tmp_path / "plays.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("plays.csv", "arm,reward\n" + "x,1\n" * 1000)
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read_log(tmp_path / "plays.zip")
    monkeypatch.setattr(limits, "BYTES", 1000)
    with pytest.raises(InputError, match="4,011 bytes, uncompressed, is past the limit"):
        read_log(tmp_path / "plays.zip")


@pytest.mark.parametrize(
    "text",
    [
        "\r\n\r\n".join(LINES).encode("utf-16"),
        "".join(LINES),
        "".join(f" {line} \n" for line in LINES),
        "// exported\n" + "\n".join(LINES).replace(", ", ",\n  "),
        "[\n" + "".join(f"{line},\n" for line in LINES) + "]\n",
        "".join(f"  {line}\n" for line in LINES),
        f"```json\n[{', '.join(LINES)}]\n```",
    ],
)
def test_json(save, text):
    log = read_log(save(text))
    assert (log.arms, log.resources, log.outcomes.tolist()) == (["7", "x"], ["usd"], [[1, 2], [0, 0.5]])


def test_json_with_lists_and_absent_keys(save):
    rows = ['"at": [0, 4]', '"at": [2, 1], "age": 30', '"at": [0, 0], "age": 50', '"at": [0, 0]']
    log = read_log(save("\n".join(f'{{"arm": "x", "reward": 1, {row}}}' for row in rows)))
    assert log.encoder.names == ["intercept", "age", "age is missing", "at[0]", "at[1]"]
    np.testing.assert_array_equal(log.contexts[:, 1:], [[0, 1, 0, 1], [0, 0, 0.5, 0.25], [1, 0, 0, 0], [0, 1, 0, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{LINES[0]}\n\n{LINES[1][:20]}", "line 3: expected a JSON object for each row"),
        (f"{LINES[0]}\nINFO done", "line 2: expected a JSON object for each row"),
        (f"[{LINES[0]},\n{LINES[1]}", "line 2: expected a JSON object for each row"),
        (f"[{LINES[0]},\n3]", "object 2: expected a JSON object for each row, and found 3"),
        (f'[{LINES[0]}, {{"arm": "x", "reward": 1}}]', "object 2, column 'cost.usd': the cell is empty"),
        ('{"arm": "x", "reward": 1, "reward": 0}', "key 'reward' twice"),
        (f'{LINES[0]}\n{{"arm": "x", "reward": 1}}', "line 2, column 'cost.usd': the cell is empty"),
    ],
)
def test_bad_json_is_refused_with_its_line(save, text, message):
    with pytest.raises(InputError, match=message):
        read_log(save(text))


def test_many_rare_keys_are_left_out_unless_they_are_asked_for(save):
    rows = [{"arm": "x", "reward": 1, "age": k % 3, "seen": {f"item{k}": 1}} for k in range(20_000)]
    path = save("\n".join(map(json.dumps, rows)))
    log = read_log(path)
    assert log.encoder.columns == ["age"]
    assert any(note.startswith("20,000 keys such as 'seen.item0': left out") for note in log.notes)
    asked = read_log(path, options=ReadOptions(categories="seen.item7"))
    assert np.flatnonzero(asked.contexts[:, 2]).tolist() == [7]


def test_a_few_rare_keys_are_kept_and_so_is_a_rare_cost(save):
    def saved(extra):
        return save("\n".join(json.dumps({"arm": "x", "reward": 1} | extra(k)) for k in range(400)))

    assert read_log(saved(lambda k: {"vip": 1} if k == 5 else {})).encoder.columns == ["vip"]
    with pytest.raises(InputError, match="column 'cost_usd': the cell is empty"):
        read_log(saved(lambda k: {f"item{k}" if k else "cost_usd": 1}))


@pytest.fixture
def stata(tmp_path):
    def stata(version=118):
        frame = pd.DataFrame({"arm": [2, 1, 2], "bought": [1, 0, 0], "mood": [1, 3, 5], "age": [20, np.nan, 60]})
        labels = {"arm": {1: "none", 2: "café"}, "bought": {0: "left", 1: "paid"}, "mood": {1: "low", 5: "high"}}
        frame["round"] = pd.to_datetime(["2024-03-01", "2023-12-31", "2024-01-15"])
        path = tmp_path / "trial"
        frame.to_stata(path, write_index=False, version=version, value_labels=labels, convert_dates={"round": "td"})
        return path

    return stata


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata(stata, version):
    log = read_log(stata(version), columns={"reward": "bought"}, scaling="linear")
    assert (log.arms, log.played.tolist(), log.outcomes.tolist()) == (["café", "none"], [0, 1, 0], [[1], [0], [0]])
    assert log.encoder.names == ["intercept", "age", "age is missing", "mood"]
    assert log.contexts.tolist() == [[1, 0, 0, 0], [1, 0, 1, 0.5], [1, 1, 0, 1]]
    assert read_table(stata(version), columns={"reward": "bought"}).file_order.tolist() == [2, 0, 1]
    assert read_log(stata(version), columns={"reward": "bought"}, options=ReadOptions(numbers="arm")).arms == ["1", "2"]


def test_statas_lettered_gaps(stata, save):
    plain, lettered = (bytes.fromhex(code)[::-1] for code in ("7fe0000000000000", "7fe0010000000000"))  # . and .a
    data = stata().read_bytes()
    assert data.count(plain) == 1
    assert "age is missing" in read_log(save(data.replace(plain, lettered)), columns={"reward": "bought"}).encoder.names


@pytest.mark.parametrize("version", [114, 118])
def test_a_damaged_stata_file_is_refused(stata, save, version):
    data = stata(version).read_bytes()
    for length in (20, 200, len(data) // 2):
        with pytest.raises(InputError, match=r"cannot read .* as Stata"):
            read_log(save(data[:length]))
