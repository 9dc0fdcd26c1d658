import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import torchbandit as tb
from torchbandit.cli import main

MANUAL = "".join((Path(__file__).parents[2] / f"docs/{name}.md").read_text() for name in ("evaluate", "allocate"))


def test_the_manual_goes_from_a_trial_to_a_list_and_to_live_decisions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", MANUAL, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            assert main(shlex.split(code.replace("\\\n", ""))[1:]) == 0
    printed = re.sub(r"[\d.,\s]", "", capsys.readouterr().out)
    for shown in re.findall(r"```text\n(.*?)(?:\n\n +policy|```)", MANUAL, re.DOTALL):
        assert re.sub(r"[\d.,\s]", "", shown) in printed
    assert pd.read_csv("offers.csv")["arm"].equals(names["offers"]["arm"])

    frontier, decisions = (pd.read_csv(f"runs/coupons/{name}.csv") for name in ("frontier", "decisions"))
    assert list(frontier)[:6] == ["policy", "budget_scale", "reward", "reward_low", "reward_high", "cost_usd"]
    learned = frontier.query("policy == 'learned' and budget_scale == 1").iloc[0]
    assert decisions["arm"].map({"none": 0, "small": 2, "large": 5}).sum() == learned["cost_usd"]
    assert tb.Deployment.load("runs/coupons/deployment.pt").prices == pytest.approx({"usd": learned["price_usd"]})


@pytest.fixture
def log(tmp_path):
    rows = [
        {"arm": ["=cmd()", "<b>x</b>"][i % 2], "reward": i % 2 or i % 4 // 2, "cost_usd": 1 + 9 * (i % 2)}
        for i in range(200)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "log.csv", index=False)
    return str(tmp_path / "log.csv")


def test_names_stay_text_a_no_op_is_empty_and_parts_can_be_swapped(log, tmp_path):
    flags = [
        "--budget",
        "usd=100",
        "--randomised",
        "--parts",
        "estimator={class: ClusterRidge, ridge: 2}",
        "clusterer=OnePerArm",
    ]
    out = tmp_path / "out"
    assert main(["evaluate", log, *flags, "--out", str(out)]) == 0
    arms = pd.read_csv(out / "decisions.csv", keep_default_na=False)["arm"]
    assert set(arms) == {"", "'=cmd()"} and (arms == "").sum() == pytest.approx(100, abs=10)
    page = (out / "report.html").read_text()
    assert "<b>x</b>" not in page and "data:image/png" in page
    assert tb.Deployment.load(out / "deployment.pt")._replica.policy.estimator.ridge == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--budget", "usd=lots"], "must be a plain number"),
        (["--cost", "usd=5"], "--cost usd none=0 coupon=5"),
        (["--parts", "estimator=Logistik"], "did you mean 'Logistic'"),
        (["--out", "."], "is in use"),
    ],
)
def test_a_bad_flag_is_refused_and_nothing_is_written(log, tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["evaluate", log, "--out", "out", *flags]) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize("rounds", [True, False])
def test_replay_refuses_a_log_and_points_here(log, tmp_path, capsys, rounds):
    pd.read_csv(log).to_csv(log, index=rounds, index_label="round")
    assert main(["replay", log, "--budget", "usd=50", "--out", str(tmp_path / "out")]) == 2
    assert "evaluate" in capsys.readouterr().err.replace(log, "")
