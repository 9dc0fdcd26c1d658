"""A row that sums up others is refused, and an arm that only sounds like one is read."""

import pandas as pd
import pytest

from torchbandit.data import ReadOptions, read_log, read_table
from torchbandit.data.log import read_labelled
from torchbandit.errors import InputError

HEADER = "arm,reward,cost_usd\n"
ROWS = "x,2,10\ny,4,30\nx,9,20\ny,1,50\nx,4,40\n"  # sums 20 and 150, means 4 and 30, largest 9 and 50
TABLE = "round,arm,reward,cost_usd\n1,x,1,10\n1,y,3,30\n2,x,2,20\n2,y,6,60\n"


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (ROWS + "GRAND TOTAL:,20,150", 7),
        (ROWS + "Sum,19,140\nAvg,4,30", 7),  # out of date
        (ROWS + "Gesamtergebnis,20,150", 7),
        (ROWS + "Total (5 plays),,150", 7),
        (ROWS + "All arms,4,150", 7),
        (ROWS + "Max,9,50", 7),
        (ROWS + "Yhteensä,20,150", 7),  # no word that is known, so the sums decide
        ("Total,20,150\n" + ROWS, 2),
        ("x,2,10\nx,9,20\nx Total,11,30\ny,4,30\ny,1,50", 4),
        ("x,1,1\nx,1,2\nx,0,2\nMean,0.67,1.7\ny,4,30", 5),
    ],
)
def test_a_summary_in_a_log(save, rows, line):
    with pytest.raises(InputError, match=f"line {line}, column 'arm'.* totals"):
        read_log(save(HEADER + rows))


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ("Average,x,1.5,15\nAverage,y,4.5,45", "line 6, column 'round'"),
        ("Median,x,1,1\n3,x,1,1", "line 6, column 'round'"),
        ("1,Total,4,40\n2,Total,8,80", "line 6, column 'arm'"),
        ("1,mean,2,20\n2,mean,4,40", "line 6, column 'arm'"),
    ],
)
def test_a_summary_in_a_table(save, rows, place):
    with pytest.raises(InputError, match=f"{place}.* totals"):
        read_table(save(TABLE + rows))


def test_a_label_in_the_first_column_and_the_margins_of_a_frame(save):
    with pytest.raises(InputError, match=r"line 4, column 'day'.* totals"):
        read_log(save("day,arm,reward\n2024-01-01,x,1\n2024-01-02,x,2\nMean,x,1.5"))
    with pytest.raises(InputError, match=r"row 2, column 'arm'.* totals"):
        read_log(pd.DataFrame({"arm": ["x", "y", "All"], "reward": [1, 2, 3]}))
    with pytest.raises(InputError, match=r"line 4, column 'label'.* totals"):
        read_labelled(save("size,label\n1,cat\n2,dog\n3,Total"), "label", (), "rank", ReadOptions())


@pytest.mark.parametrize(
    ("rows", "arm"),
    [
        (ROWS + "max,3,70", "max"),
        (ROWS + "Colgate Total,3,70", "Colgate Total"),
        (ROWS + "mean,3,70\nmean,5,10", "mean"),
        ("Total,3,70\n" + ROWS + "Total,1,5", "Total"),
        ("all,3,70\n" + ROWS, "all"),
        ("x,1,2\nmean,1,2\nx,1,2", "mean"),
    ],
)
def test_an_arm_may_have_such_a_name(save, rows, arm):
    assert arm in read_log(save(HEADER + rows)).arms


def test_the_user_may_insist(save):
    assert "Total" in read_log(save(HEADER + ROWS + "Total,20,150"), options=ReadOptions(categories="arm")).arms


def test_a_row_of_units_or_a_second_header_is_named(save):
    with pytest.raises(InputError, match=r"line 2.*row of units"):
        read_log(save(HEADER + ",points,$\n" + ROWS))
    with pytest.raises(InputError, match=r"line 7.*repeat of the header"):
        read_log(save(HEADER + ROWS + HEADER + ROWS))


def test_a_summary_table_below_is_not_taken_for_the_data(save):
    with pytest.raises(InputError, match="line 8: 4 fields"):
        read_log(save(HEADER + ROWS + "\narm,reward,cost_usd,plays\nx,15,70,3\ny,5,80,2"))


@pytest.mark.parametrize("label", ["Total: Account", "Total: Filtered campaigns", "Gesamt: Konto", "Total - Video"])
def test_an_accounts_total_is_more_than_the_rows_shown(save, label):
    days = "".join(f"2026-03-0{day},{row}\n" for day, row in enumerate(ROWS.split(), 1))
    for header, rows, total in (
        (HEADER, ROWS, f"{label},90,900\n"),
        ("day," + HEADER, days, f"{label}, --,90,900\n"),
        ("status," + HEADER, "".join(f"on,{row}\n" for row in ROWS.split()), f"{label},x,90,900\n"),
    ):
        for body, line in ((rows + total, 7), (total + rows, 2)):
            with pytest.raises(InputError, match=f"line {line}, .* totals"):
                read_log(save(header + body))


def test_an_accounts_total_for_each_day(save):
    with pytest.raises(InputError, match=r"line 7, .* totals"):
        read_log(save(HEADER + ROWS + "Total: Account,90,900\nTotal: Account,80,700"))
    assert len(read_log(save(HEADER + "Total: Care,1,1\n" + ROWS + "Total: Care,2,1")).arms) == 3
