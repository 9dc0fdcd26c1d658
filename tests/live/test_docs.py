"""The manual's code and the example run, and do what they say."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(language, page="live.md"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_manual_goes_from_a_csv_to_decisions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plays.csv").write_text(blocks("csv")[0])
    names = {}
    for code in blocks("python"):
        exec(code, names)
    assert names["loaded"].arms == ["large", "medium"]
    assert names["loaded"].budget == {"usd": 80, "seconds": 20_000}
    assert names["report"].arms.plays.to_dict() == {"large": 4, "small": 4}


def test_the_page_on_serving_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks("python", "serving.md"):
        exec(code, names)
    assert names["log"][["id", "reward", "cost_usd", "tokens"]].to_numpy().tolist() == [["request-17", 1, 0.001, 700]]


def test_the_page_for_the_engineer_on_call_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in [blocks("python", "serving.md")[0], *blocks("python", "on-call.md")]:
        exec(code, names)
    for router in (names["moved"], names["tb"].Deployment.open("backup.db")):
        assert (router.budget, router.spent) == ({"usd": 60}, {"usd": 0.001})


def test_the_example_keeps_both_budgets_and_beats_every_single_model(capsys):
    runpy.run_path(str(ROOT / "examples" / "route_prompts.py"))["main"](2000)
    printed = capsys.readouterr().out
    spending = re.findall(r"spent (\S+) of (\S+)", printed)
    assert len(spending) == 2
    assert all(0 < float(spent) <= float(budget) for spent, budget in spending)
    right = {name: int(count) for name, count in re.findall(r"^  (\w[\w -]*?) +(\d+)$", printed, re.MULTILINE)}
    assert right.pop("router") > max(right.values())
