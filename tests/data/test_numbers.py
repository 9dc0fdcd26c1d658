import numpy as np
import pandas as pd
import pytest

from torchbandit.data import ReadOptions, read_log
from torchbandit.errors import InputError


@pytest.fixture
def rewards(tmp_path):
    def rewards(cells, separator=",", beside="x", decimal=None):
        path = tmp_path / "log.csv"
        pd.DataFrame({"arm": "a", "reward": cells, "other": beside}).to_csv(path, sep=separator, index=False)
        return read_log(path, options=ReadOptions(decimal=decimal)).outcomes[:, 0].tolist()

    return rewards


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1E-02", "+3", ".5", "2."], [0.01, 3, 0.5, 2]),
        (["1,5E-02", "1,250"], [0.015, 1.25]),
        (["1,250", "0.5", "1,000,000"], [1250, 0.5, 1e6]),
        (["1.250", "0,5", "1.000.000"], [1250, 0.5, 1e6]),
        (["1'250.5", "1 250"], [1250.5, 1250]),
        (["(2.5)", "2.5-", "\u22122.5", "-$2.5", "$-2.5", "($2.5)"], [-2.5] * 6),
        (["1,5 €", "2 €"], [1.5, 2]),
        (["12 ms", "7ms", "0"], [12, 7, 0]),
        (["1 year", "2 year"], [1, 2]),
        (["800", "1.1k", "2 M", "$1.5bn", "$2m"], [800, 1100, 2e6, 1.5e9, 2e6]),
        (["EUR 4", "EUR5", "6 EUR", "7"], [4, 5, 6, 7]),
        (["US$ 1,00,000.5"], [100_000.5]),
        (["$   4.50", "$ (1.50)", "$ -", "-$"], [4.5, -1.5, 0, 0]),
        (["1:02:03", "02:03.5", "1 day, 0:00:01", "PT2M3S", "1h 30m", "5 s"], [3723, 123.5, 86401, 123, 5400, 5]),
        (["y", "N", "WAHR", "fail", "\u2713"], [1, 0, 1, 0, 1]),
        (["50%", "12.5 %"], [0.5, 0.125]),
        (["TRUE", "false", "Yes", "no"], [1, 0, 1, 0]),
        (["\uff11\uff12"], [12]),
    ],
)
def test_written_forms(rewards, cells, expected):
    assert rewards(cells) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0.5", "0.25", "0,75"], "line 4.*'0,75' is not a number with '.' as its decimal mark"),
        (["12 ms", "3 s"], "line 3.*'3 s' is not in 'ms'"),
        (["12 ms", "7"], "line 3.*'7' is not in 'ms'"),
        (["0.5", "20%"], "line 2.*'0.5' is not in '%'"),
        (["50¢", "2"], "line 3.*'2' is not in '¢'"),
        (["0:01:00", "45"], "line 3.*'45' is not in 's'"),
        (["2:30"], "could be hours or minutes"),
        (["2.5", "T"], "line 3.*is not a number"),
        (["2.5", "yes"], "line 3.*is not a number"),
        (["USD 1", "EUR 1"], "line 3.*is not in"),
        (["$1", "€1"], "line 3.*is not in"),
        (["1", "(2"], "line 3.*is not a number"),
        (["1", "-2-"], "line 3.*is not a number"),
        (["1", "1.2.3"], "line 3.*is not a number"),
        (["1", "1e999"], "line 3.*is not a finite number"),
    ],
)
def test_unreadable_forms(rewards, cells, message):
    with pytest.raises(InputError, match=message):
        rewards(cells)


@pytest.mark.parametrize(
    ("cell", "separator", "beside", "expected"),
    [
        ("1.250", ",", "x", 1.25),
        ("1.250", "\t", "x", 1.25),
        ("1.250", ";", "0.5", 1.25),
        ("1.250", ";", "0,5", 1250),
        ("1,250", ";", "0,5", 1.25),
        ("1,250", ",", "0.5", 1250),
        ("1,250", ",", "x", None),
        ("1.250", ";", "x", None),
        ("1.250", ",", "0,5", None),
        ("1,250", ";", "3.5", None),
    ],
)
def test_a_mark_before_three_digits_needs_evidence(rewards, cell, separator, beside, expected):
    if expected is None:
        with pytest.raises(InputError, match=r"line 2, column 'reward'.*option decimal"):
            rewards([cell], separator, beside)
    else:
        assert rewards([cell], separator, beside) == [expected]


def test_a_heading_may_name_the_unit():
    times, sizes = ["1500 ms", "2 min", "0:00:30", "4"], ["1 GB", "2", "3", "4"]
    log = read_log(pd.DataFrame({"arm": "a", "reward": 0, "Cost (seconds)": times, "cost_gb": sizes}))
    assert log.outcomes[:, 1:].tolist() == [[1, 1.5], [2, 120], [3, 30], [4, 4]]


def test_the_option_decides(rewards):
    assert rewards(["1,250"], decimal=",") == rewards(["1.250"], decimal=".") == [1.25]
    assert rewards(["1,250"], decimal=".") == rewards(["1.250"], decimal=",") == [1250]
    with pytest.raises(InputError, match="with ',' as its decimal mark"):
        rewards(["0.5"], decimal=",")


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_formatted_numbers_come_back_exactly(rewards, marks):
    random = np.random.default_rng(0)
    values = (random.normal(size=300) * 10.0 ** random.integers(-2, 9, 300)).round(2).tolist()
    assert rewards([f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]) == values


@pytest.mark.parametrize("cells", [["950", "1.250", "2.400"], ["950 €", "1.250 €"]])
def test_a_point_between_tabs_may_group_thousands(rewards, cells):
    with pytest.raises(InputError, match=r"line 3, column 'reward'.*option decimal"):
        rewards(cells, "\t")
    assert rewards(cells, "\t", decimal=",")[:2] == [950, 1250]
    assert rewards(cells, ",")[:2] == [950, 1.25]


@pytest.mark.parametrize(("other", "beside"), [("950.000", "x"), ("0.125", "x"), ("1250", "x"), ("950", "0.5")])
def test_three_decimals_between_tabs_as_programs_write_them(rewards, other, beside):
    assert rewards([other, "1.125"], "\t", beside) == [float(other), 1.125]
    assert rewards([other, "1.125", "3"], "\t", "0.5") == [float(other), 1.125, 3]
