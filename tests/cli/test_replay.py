import pandas as pd
import pytest

from tests.experiments.own import ROOT
from torchbandit.cli import main
from torchbandit.environments import Replay
from torchbandit.experiments.output import tables

# One arm, whose rewards are 1, 2, 4 and 8 in the file's order and each cost 1.
TABLE = "round,arm,reward,cost_usd,size\n3,a,1,1,0.1\n1,a,2,1,0.5\n4,a,4,1,0.2\n2,a,8,1,0.9\n"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text(TABLE)
    return tmp_path / "table.csv"


def replay(*flags):
    return main(["replay", "table.csv", "--out", "out", "--quiet", *flags])


def uniform(folder):
    return tables.read(folder / "results.csv").query("learner == 'uniform'")


@pytest.mark.parametrize("budget", [["--budget", "usd=2"], ["--budget", "cost_usd=2"], ["--budget-share", "0.5"]])
def test_the_files_order_worked_by_hand(table, capsys, budget):
    assert replay(*budget, "--file-order", "--runs", "2") == 0
    rows = uniform(table.parent / "out")
    assert rows["reward"].tolist() == [1 + 2] * 2
    assert rows["optimum"].tolist() == pytest.approx([4 + 8] * 2)
    printed = capsys.readouterr().out
    for start in ("round: ", "arm: ", "reward: ", "cost_usd: ", "size: ", "budget: usd = 2", "default "):
        assert sum(line.startswith(start) for line in printed.splitlines()) == 1
    # The arm earns 1 + 2 before its budget is gone, and half of 15 if it is played in half the rounds.
    rewards = {line[:15].strip(): line.split()[-6] for line in printed.splitlines() if line.startswith("best ")}
    assert rewards == {"best single arm": "3", "best fixed mix": "7.5"}
    assert "The best single arm is a.\nThe best fixed mix is a 50.0%." in printed


def test_each_run_has_its_own_order_and_shows_each_round_once(table):
    assert replay("--budget", "usd=2") == 0
    rewards = set(uniform(table.parent / "out")["reward"])
    assert len(rewards) > 3
    assert rewards <= {3, 5, 6, 9, 10, 12}  # the sums of two different rounds


def test_the_saved_config_reruns_from_elsewhere_but_resumes_on_the_same_data_only(table, monkeypatch, capsys):
    assert replay("--budget-share", "0.5", "--seed", "3") == 0
    monkeypatch.chdir("out")
    assert main(["run", "config.yaml", "--out", "../again"]) == 0
    assert (table.parent / "again/results.csv").read_bytes() == (table.parent / "out/results.csv").read_bytes()

    table.write_text(TABLE.replace("8", "9"))
    assert main(["run", "config.yaml", "--out", "../again", "--resume"]) == 2
    assert "outcomes.sha256 was" in capsys.readouterr().err


def test_reading_options_reach_the_reader(table, capsys):
    table.write_text(TABLE.replace(",", "\t").replace(".", ",").replace("arm", "model").replace("cost_usd", "price"))
    options = ["--separator", r"\t", "--decimal", ",", "--columns", "arm=model", "cost_usd=price", "--ignore", "size"]
    assert replay("--budget", "usd=4", "--runs", "1", *options) == 0
    assert uniform(table.parent / "out")["reward"].tolist() == [15]
    assert "size: left out" in capsys.readouterr().out


def test_a_dataframe_replays_too(table):
    assert Replay.from_files(pd.read_csv(table), budget_share=0.25).problem.budget.tolist() == [1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--budget", "usd"], "--budget takes NAME=VALUE, got 'usd'"),
        (["--budget", "usd=1,5"], "got '1,5'"),
        (["--budget", "usd=0"], "budget for usd must be above 0"),
        (["--budget", "usd=nan"], "budget for usd must be a finite number"),
        (["--budget", "usd=1", "--budget", "usd=2"], "names 'usd' twice"),
        (["--budget", "eur=1"], "budget must name each of usd once, got eur"),
        (["--budget-share", "-1"], "budget_share must be above 0, got -1"),
        (["--budget-share", "1", "--contexts", "missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_gets_one_line(table, capsys, flags, message):
    assert replay(*flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (table.parent / "out").exists()


@pytest.mark.parametrize("name", ["zeroeval", "bfcl"])
def test_real_tables(tmp_path, name):
    folder = ROOT.parent / "shared/data" / name
    if not folder.exists():
        pytest.skip(f"the table {name} is not part of the repository")
    files = [str(folder / "outcomes.csv.gz"), "--contexts", str(folder / "contexts.csv.gz")]
    # The default learner's reward on these tables is a matter for the benchmarks.
    flags = ["--budget-share", "0.25", "--runs", "16", "--learners={uniform: {}}"]
    assert main(["replay", *files, "--out", str(tmp_path), *flags]) == 0
    rows, table = uniform(tmp_path), pd.read_csv(folder / "outcomes.csv.gz")
    share = 0.25 * table["round"].nunique()
    for cost in table.filter(regex="^cost_"):
        assert rows[f"budget_{cost[5:]}"].tolist() == pytest.approx([share * table[cost].mean()] * 16)
        assert (rows[f"spent_{cost[5:]}"] <= rows[f"budget_{cost[5:]}"]).all()
    assert rows["reward"].mean() == pytest.approx(share * table["reward"].mean(), rel=0.1)


def test_several_contexts_files_and_a_block(table, capsys, monkeypatch):
    (table.parent / "a.csv").write_text("round,x\n1,1\n2,5\n3,2\n4,2\n")
    (table.parent / "b.csv").write_text('round,text\n4,"[0, 1]"\n3,"[2, 1]"\n2,"[0, 0]"\n1,"[1, 1]"\n')
    flags = ["--budget", "usd=2", "--runs", "1", "--quiet", "--learners={uniform: {}}"]
    assert main(["replay", "--contexts", "a.csv", "b.csv", "table.csv", "--out", "out", *flags]) == 0
    printed = capsys.readouterr().out
    assert "text: block of 2 numbers" in printed and "x: number" in printed

    (table.parent / "b.csv").write_text((table.parent / "b.csv").read_text().replace("2, 1", "3, 1"))
    monkeypatch.chdir("out")
    assert main(["run", "config.yaml", "--out", ".", "--resume"]) == 2
    assert "contexts was" in capsys.readouterr().err
    assert main(["replay", "--contexts", "a.csv", "--out", "other", *flags]) == 2
