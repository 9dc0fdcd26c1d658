import subprocess
import sys

import pytest

from tests.experiments.own import QUICK, ROOT, TINY, tiny
from torchbandit.cli import demo, main
from torchbandit.experiments.output import tables
from torchbandit.experiments.planning import notation


@pytest.fixture
def config(tmp_path):
    (tmp_path / "tiny.yaml").write_text(notation.dump(tiny()))
    return str(tmp_path / "tiny.yaml")


def imported_by(*arguments):
    code = f"import sys, torchbandit.cli\ntry: torchbandit.cli.main({arguments!r})\nfinally: print(*sys.modules)"
    return set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split())


def test_help_imports_nothing_heavy():
    assert not imported_by("--help") & {"torch", "numpy", "pandas", "yaml"}


@pytest.mark.slow
def test_one_process_imports_neither_lightning_nor_matplotlib(tmp_path, config):
    modules = imported_by("run", config, "--out", str(tmp_path / "out"))
    assert (tmp_path / "out/results.csv").exists()
    assert not modules & {"lightning", "matplotlib", "scipy.stats", "torch._dynamo"}


def test_flags_override_the_config(tmp_path, config, capsys):
    flags = ["--runs", "2", "--environment.horizon=1e2", "--environment.budget_rate", "0.5", "--seed=4"]
    assert main(["run", config, "--out", str(tmp_path / "out"), *flags]) == 0
    results = tables.read(tmp_path / "out/results.csv")
    assert (len(results), set(results["budget_0"])) == (4, {50})
    assert notation.read(tmp_path / "out/config.yaml")["seed"] == 4
    printed = capsys.readouterr()
    assert f"{results['share_of_optimum'][:2].mean():.4f} ±" in printed.out
    assert "400/400" in printed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--runs", "many"], "runs must be a finite number, got 'many'"),
        (["--runs", "2", "--runs=3"], "--runs is given twice"),
        (["--environment.noise=.nan"], "--environment.noise: .nan is not a finite number"),
        (["--environment.noise=nan"], "environment.noise must be a finite number"),
        (["--environment.noise"], "a setting is written --key=value"),
        (["--runs.more=1"], "runs must be a name or a mapping"),
        (["--horizon=5"], "no setting 'horizon'"),
        (["--device", "cuda:99"], "device 'cuda:99' is not available"),
        (["other.yaml"], "cannot understand 'other.yaml'"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, config, capsys, flags, message):
    assert main(["run", config, "--out", str(tmp_path / "out"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_a_failed_cell_sets_the_exit_status(tmp_path, config, capsys, monkeypatch):
    monkeypatch.setenv("MISHAP", "raise")
    flags = ["--quiet", "--learners.quick.oracle=tests.experiments.own.Fragile"]
    assert main(["run", config, "--out", str(tmp_path / "out"), *flags]) == 1
    printed = capsys.readouterr()
    assert "uniform" in printed.out
    assert printed.err.startswith("torchbandit: quick failed: ZeroDivisionError: a mishap")


def test_a_refused_cell_is_skipped_and_listed(tmp_path, config, capsys):
    paper = "--learners={paper: {builder: paper_learner, clusters: 2, clusterer: OneCluster}}"
    command = ["run", config, "--out", str(tmp_path / "out"), "--quiet", paper, "--grid={environment.arms: [6, 2]}"]
    for again in ([], ["--resume"]):
        assert main([*command, *again]) == 0
        assert capsys.readouterr().err.startswith("torchbandit: arms=6: paper was skipped: learners.paper: 6 arms x 6")
    skipped, results = (tables.read(tmp_path / f"out/{name}.csv") for name in ("skipped", "results"))
    assert skipped[["setting", "learner"]].to_numpy().tolist() == [["arms=6", "paper"]]
    assert set(results["setting"] + results["learner"]) == {"arms=6uniform", "arms=2paper", "arms=2uniform"}


def test_the_demo_is_the_quickstart():
    assert notation.read(ROOT / "configs/quickstart.yaml") == demo.QUICKSTART


def test_the_demo_takes_a_new_folder_each_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs/demo-1").mkdir(parents=True)
    flags = [f"--environment={TINY}", f"--learners.default={QUICK}", "--learners.paper.subset_size=4", "--runs=2"]
    assert main(["demo", *flags]) == 0
    assert list(tables.read(tmp_path / "runs/demo-2/results.csv")["learner"].unique()) == [
        "default",
        "paper",
        "uniform",
    ]
