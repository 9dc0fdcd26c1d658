"""CSV files in which users' text stays text."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import WriteOptions, write_csv

from torchbandit.io import storage

_FORMULA = r"^(\s*[=+\-@']|[\t\r])"  # a spreadsheet would run such a cell
_NUMBER = r"^[+-][0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?$"  # unless it is just a number


def write(frame: pd.DataFrame, path: Path) -> None:
    """A cell or a heading that a spreadsheet would take for a formula gets a leading apostrophe."""
    headings = _escaped(pd.Series(frame.columns)).to_pylist()
    numbers = frame.select_dtypes("number").columns
    columns = [
        pa.array(cells, from_pandas=True) if name in numbers else _escaped(cells) for name, cells in frame.items()
    ]
    with storage.replacing(path) as scratch, scratch.open("wb") as file:
        file.write(pd.DataFrame(columns=headings).to_csv(index=False, lineterminator="\n").encode())
        # Arrow writes numbers several times faster than pandas.
        write_csv(pa.table(columns, headings), file, WriteOptions(include_header=False))


def _escaped(cells: pd.Series) -> pa.Array:
    texts = pa.array(cells.astype("string"))
    if not pc.any(risky := pc.match_substring_regex(texts, _FORMULA)).as_py():
        return texts
    risky = pc.and_not(risky, pc.match_substring_regex(texts, _NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)
