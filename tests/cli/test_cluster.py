import re
from pathlib import Path

import pytest

from torchbandit.cli import main

OPEN_BANDIT = Path(__file__).parents[3] / "shared" / "data" / "open_bandit" / "log.csv.gz"


def run(*arguments):
    return main(["cluster", *map(str, arguments)])


def test_it_prints_each_clusters_arms_and_slope_from_a_spreadsheets_file(tmp_path, capsys):
    slopes = {"NA": 2, "007": 2, "7": 2, "gift": -3, "coupon": -3}
    rows = [
        f"{arm};{age};{10 + slope * age + noise:.2f};{noise + 1}".replace(".", ",")
        for arm, slope in slopes.items()
        for age in range(20, 60)
        for noise in (-0.5, 0.5)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["Offer;Age;Revenue;Refunds", *rows]), "utf-16")

    assert run(tmp_path / "log.csv", "--columns", "arm=offer", "reward=revenue", "--ignore", "refunds") == 0
    printed = capsys.readouterr()
    assert "5 arms in 2 clusters, from 400 plays" in printed.out
    assert re.findall(r"mean reward .*\n  (.*)", printed.out) == ["007, 7, NA", "coupon, gift"]
    assert re.findall(r"age +(\S+) \+/-", printed.out) == ["2", "-3"]
    assert "refunds: left out, as asked" in printed.err


def test_fixed_effects_put_parallel_lines_together(tmp_path, capsys):
    lines = {"a": (0, 1), "b": (50, 1), "c": (0, -1), "d": (90, -1)}
    rows = [f"{arm},{x},{level + slope * x}" for arm, (level, slope) in lines.items() for x in range(20)]
    (tmp_path / "log.csv").write_text("\n".join(["arm,dose,reward", *rows]))
    assert run(tmp_path / "log.csv", "--fixed-effects") == 0
    assert re.findall(r"mean reward .*\n  (.*)", capsys.readouterr().out) == ["a, b", "c, d"]


def test_an_empty_reward_is_refused_with_its_place(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("arm,reward\na,1\nb,\n")
    assert run(tmp_path / "log.csv") == 2
    assert "log.csv, line 3, column 'reward'" in capsys.readouterr().err


@pytest.mark.skipif(not OPEN_BANDIT.exists(), reason="the Open Bandit sample is not beside the repository")
def test_it_runs_on_rare_clicks_without_costs(capsys):
    assert run(OPEN_BANDIT) == 0
    printed = capsys.readouterr().out
    assert re.match(r"80 arms in 1 cluster, from 60,000 plays.\nThe log does not separate", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)
