import csv

import pandas as pd
import pytest

from torchbandit.errors import InputError
from torchbandit.experiments.output import tables

NAMES = ["=1+1", "+x", "-x", "@x", "\t=x", " =x", "'quoted", "NA", "007", 'a,"b"\nc', "naïve 名"]


def test_names_stay_text_and_read_back(tmp_path):
    grid = [-1, *NAMES[:-1]]
    frame = pd.DataFrame({"learner": NAMES, "setting": "", "regret": -0.1, "environment.x": grid})
    tables.write(frame, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    texts = [row["learner"] for row in rows] + [row["environment.x"] for row in rows[1:]]
    assert not any(text.lstrip().startswith(tuple("=+-@")) for text in texts)
    assert (rows[0]["regret"], rows[0]["environment.x"]) == ("-0.1", "-1")
    back = tables.read(tmp_path / "a.csv")
    assert (back["learner"].tolist(), set(back["setting"])) == (NAMES, {""})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is damaged"),
        ("learner,setting,format_version\na,,1\n", "no column 'regret'"),
        ("learner,setting,regret,format_version\na,,x,1\n", "'regret' must hold numbers"),
        ("learner,setting,regret,format_version\na,,1,1\na,,1", "line 3 is cut short"),
        ("learner,setting,regret,format_version\na,,1,2\n", "format version 2"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        tables.read(tmp_path / "a.csv", "regret")
