"""A file as people save it gives the clean file's table, or a message that names the place."""

import gzip
import io
import lzma
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from torchbandit import limits
from torchbandit.data import ReadOptions, read_log, read_table
from torchbandit.errors import InputError

CLEAN = """round,arm,reward,cost_usd,size
1,café,1,0.25,1200
1,007,0.5,1234.5,1200
2,7,-0.5,0.125,35
2,NA,0,3,35
"""
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "\n".join(change(line) for line in CLEAN.splitlines())


SAVED_AS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": GERMAN.encode("cp1252"),
    "gzip": gzip.compress(GERMAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Round results; May, June,,,\n,,,,\n" + CLEAN,
    "wide title": "a,b,c,d,e,f,g\nReward\n" + GERMAN,
    "separator line": "sep=;\n" + GERMAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\n2", "\n\n  \n,,,,\n2") + ",,,,\n\n",
    "headings": CLEAN.replace(HEADER, " Round,ARM ,Reward,Cost (USD),Size"),
    "camel case": CLEAN.replace("cost_usd", "costUsd"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "spaces after quotes": each_line(lambda line: '"' + line.replace(",", '" ,"') + '"'),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators in rows only": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "trailing separator in the header only": CLEAN.replace("size", "size,"),
    "index column": "\n".join(["," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "reversed rows": "\n".join([HEADER, *ROWS[::-1]]),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "rounds with a point": CLEAN.replace("\n1,café", "\n1.0,café"),
    "padding": CLEAN.replace("NA", "NA\0\0"),
}


def assert_is_the_clean_table(table):
    assert table.arms == ["007", "7", "NA", "café"]
    assert table.resources == ["usd"]
    assert table.outcomes.tolist() == [
        [[0.5, 1234.5], [0, 0], [0, 0], [1, 0.25]],
        [[0, 0], [-0.5, 0.125], [0, 3], [0, 0]],
    ]
    assert table.available.tolist() == [[True, False, False, True], [False, True, True, False]]
    assert table.contexts.tolist() == [[[1, 1]], [[1, 0]]]
    assert "size: number from 35 to 1200, rank scaling" in table.notes


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_saved_form_gives_the_clean_table(save, form):
    assert_is_the_clean_table(read_table(save(SAVED_AS[form])))


def test_frames_and_parquet_give_the_clean_table(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"arm": str}, keep_default_na=False)
    frame.set_index("round").to_parquet(tmp_path / "plays.parquet")
    for source in (
        frame,
        frame.astype(object),
        frame.astype(str),
        frame.convert_dtypes(),
        frame.astype({"arm": "category", "reward": "float32"}),
        frame.set_index(["round", "arm"]),
        frame.assign(round=pd.to_datetime(frame["round"], unit="D", utc=True)),
        frame.assign(size=pd.to_timedelta(frame["size"], unit="s"), tags=[[1], [2], [3], [4]]),
        tmp_path / "plays.parquet",
    ):
        assert_is_the_clean_table(read_table(source))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-0.5", ""), r"plays\.csv, line 4, column 'reward': the cell is empty"),
        ("Title\n\n" + CLEAN.replace("\n2,7,-0.5", "\n\n2,7,"), "line 7, column 'reward'"),
        (CLEAN.replace("café", '"two\nlines"').replace("-0.5", "x"), "line 5, column 'reward': 'x' is not a"),
        (CLEAN.replace("-0.5", "#DIV/0!"), "line 4, column 'reward'.*cannot be missing"),
        (CLEAN.replace("-0.5", "inf"), "line 4, column 'reward': 'inf' is not a finite"),
        (CLEAN.replace("0.125", "-1"), "line 4, column 'cost_usd': '-1' is a negative cost"),
        (CLEAN + "1,007,0,0,1200", "line 6, column 'arm': '007' already has a row for this round, on line 3"),
        (CLEAN + "3,Café,0,0,1", "column 'arm': 'café' looks like the arm 'Café'"),
        (CLEAN + "Total,all,1,1238,2470", "line 6, column 'round': 'Total' .* totals"),
        (CLEAN.replace("0.25", "0,25"), "line 2: 6 fields, but the header on line 1 has 5"),
        (CLEAN + "3,7,1", "line 6: 3 fields"),
        (CLEAN.replace("1200\n1", '"1200\n1'), "line 2: a quote is misplaced or never closed"),
        (CLEAN.replace("size", "Reward"), "column 'Reward': an earlier column is also called 'reward'"),
        (CLEAN.replace("arm", "model"), "has no column 'arm'.*'model'"),
        (CLEAN.replace("café", "Привет").encode("cp1251"), "line 2: this is not utf-8 text.*encoding"),
        (CLEAN.encode() + "3,é,0,0,1".encode("cp1252"), "line 6: this is not utf-8"),
        (HEADER, "has no rows of data"),
        ("", "is empty"),
        ('[{"round": 1}]', "has no column 'arm'.*it has 'round'"),
        (CLEAN.replace("café", "#REF!"), "line 2, column 'arm': '#REF!' is a spreadsheet's error"),
        (pickle.dumps(ROWS), "is a pickle"),
        ("<html><table>", "is HTML"),
        (b"PK\x03\x04 sheet", "is a workbook"),
        (b"PAR1 cut short", "cannot read .* as Parquet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot read"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


def test_options_settle_the_encoding_and_separator(save):
    path = save(CLEAN.replace("café", "Привет").replace(",", "~").encode("cp1251"))
    assert read_table(path, options=ReadOptions(encoding="cp1251", separator="~")).arms[-1] == "Привет"


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"separator": "tab"}, {"encoding": "x"}, {"day_first": "no"}])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        ReadOptions(**option)


def test_options_of_the_wrong_type_are_named(save):
    with pytest.raises(InputError, match="options must be a"):
        read_table(save(CLEAN), options={"decimal": ","})
    with pytest.raises(InputError, match="ignore must be a list"):
        read_table(save(CLEAN), ignore=3)


def test_only_local_files_are_read(tmp_path):
    for source, message in (
        ((tmp_path / "plays.csv").as_uri(), "is a URL"),
        (tmp_path / "absent.csv", "cannot read .*absent.csv"),
        (tmp_path, "cannot read"),
        ([1, 2], "outcomes must be a path or a pandas DataFrame, not list"),
    ):
        with pytest.raises(InputError, match=message):
            read_table(source)


def test_a_value_called_round_is_not_the_header(save):
    plays = pd.DataFrame({"round": [1, 2], "arm": "a", "reward": 0})
    table = read_table(
        plays, save(",round,shape\n0,1,round\n1,2,square\n2,3,round"), options=ReadOptions(categories="shape")
    )
    assert table.contexts[:, 0].tolist() == [[1, 1, 0], [1, 0, 1]]


def test_a_long_prompt_is_one_cell(save):
    prompt = '"' + "word, " * 40_000 + '\nend"'
    assert read_log(save(f"arm,prompt,reward\na,{prompt},1\nb,short,0")).outcomes.tolist() == [[1], [0]]


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("BYTES", 500, "bytes or more, uncompressed, is past the limit of 500"),
        ("ROWS", 3, "4 lines is past the limit of 3"),
        ("COLUMNS", 4, "5 columns"),
        ("CELLS", 19, "20 cells"),
        ("ARMS_BY_FEATURES", 7, "4 arms x 2 features"),
    ],
)
def test_limits(save, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=message):
        read_table(save(gzip.compress(CLEAN.encode() + b"\n" * 1000)))


def test_a_log_given_as_a_table_is_refused_before_it_fills_memory():
    rows = np.arange(20_000)
    with pytest.raises(InputError, match="20,000 rounds x 20,000 arms"):
        read_table(pd.DataFrame({"round": rows, "arm": rows, "reward": 1}))


def test_damaged_files_never_raise_anything_else(save):
    random = np.random.default_rng(0)
    alphabet = b',;"\n\r\t .-e(%$/:0\x00\xff\xe9'
    for _ in range(200):
        data = bytearray([CLEAN, GERMAN][random.integers(2)].encode())
        for at in random.integers(len(data), size=random.integers(1, 4)):
            data[at] = alphabet[random.integers(len(alphabet))]
        try:
            table = read_table(save(bytes(data)))
        except InputError as error:
            assert "plays.csv" in str(error)
        else:
            assert np.isfinite(table.outcomes).all() and np.isfinite(table.contexts).all()


def test_reading_needs_no_torch():
    code = "import sys, torchbandit.data; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


WESTERN = [
    "café",
    "São",
    "Größe",
    "ação",
    "déjà",
    "Ærø",
    "ÉTÉ",
    "œuvre",
    "€5",
    "£3",
    "5\u00a0€",
    "½",
    "µs",
    "“à”",
    "Þór",
]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("rows", [1, 60_000])
def test_one_accent_anywhere_in_a_file(save, encoding, rows):
    for word in WESTERN if rows == 1 else WESTERN[:1]:
        assert word in read_log(save(("arm,reward\n" + "x,0\n" * rows + f"{word},1\n").encode(encoding))).arms


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *(("нет", "cp1251"), ("Москва", "koi8_r"), ("Αθήνα", "cp1253")),
        *(("東京", "shift_jis"), ("クーポン", "shift_jis"), ("北京", "gbk"), ("서울", "euc_kr")),
    ],
)
def test_another_script_needs_the_option(save, word, encoding):
    path = save(f"arm,reward\nx,0\n{word},1\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 3.*option encoding"):
        read_log(path)
    assert read_log(path, options=ReadOptions(encoding=encoding)).arms == ["x", word]


def test_only_a_guessed_code_page_gets_a_note(save):
    plain = "arm,segment,reward\n" + "Mens E-Mail,Surburban,0\nNo E-Mail,Urban,1\n" * 50
    for text, notes in ((plain, 0), (plain + "café,Rural,1", 1)):
        assert sum("Windows-1252" in note for note in read_log(save(text.encode("cp1252"))).notes) == notes


def test_a_byte_order_mark_overrules_the_option(save):
    for encoding in ("utf-8-sig", "utf-16"):
        assert_is_the_clean_table(read_table(save(CLEAN.encode(encoding)), options=ReadOptions(encoding="cp1251")))


def test_a_file_of_another_kind_is_named(save):
    for data in (lzma.compress(CLEAN.encode()), b"%PDF-1.4\n%\xe2\xe3\xcf\xd3"):
        with pytest.raises(InputError, match="not text; save it as CSV or Parquet"):
            read_table(save(data))
