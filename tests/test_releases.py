"""The manual, the examples and the import paths of each release work with today's library."""

import io
import re
import runpy
import subprocess
import sys
import tarfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.experiments.own import ROOT
from torchbandit.experiments import run

RELEASES = ["8377aa0"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with its files."""
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone with the commit {request.param}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("page", ["README.md", "docs/learner.md", "docs/extending.md", "docs/live.md"])
def test_its_manual_runs(release, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    text, names = (release / page).read_text(), {"__name__": "released"}
    for log in re.findall(r"```csv\n(.*?)```", text, re.DOTALL):
        Path("plays.csv").write_text(log)
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for code in blocks:
        exec(code.replace("horizon=2000", "horizon=20"), names)  # the length of a simulation is no part of the API


def test_its_own_part_keeps_the_contract(release, capsys):
    runpy.run_path(str(release / "examples/own_part.py"), run_name="__main__")
    assert "keeps the contract" in capsys.readouterr().out


def test_its_configs_run(release):
    small = {"runs": 1, "environment.horizon": 20, "environment.arms": 4}
    for config in (release / "configs/ablation.yaml", *release.glob("configs/baselines/*.yaml")):
        results = run(config, overrides=small, progress=False)
        assert not results.attrs.get("failures"), config


WHOLE_AND_HALF = """
import signal, sys
from torchbandit.experiments import run

class Interrupt:
    def on_log(self):
        signal.raise_signal(signal.SIGTERM)

config = {
    "environment": {"class": "Replay.from_files", "outcomes": sys.argv[1] + "/plays.csv", "budget_share": 0.5},
    "learners": {"default": {"block": 4}}, "runs": 2, "log_points": 8,
}
run(config, sys.argv[1] + "/whole", progress=False)
try:
    run(config, sys.argv[1] + "/half", callbacks=Interrupt(), progress=False)
except KeyboardInterrupt:
    pass
"""


def test_its_replay_of_a_file_with_lists_finishes_as_it_would_have(release, tmp_path):
    """The release read both columns of lists as text: it left one out, and took the other for a category."""
    random = np.random.default_rng(0)
    plays = pd.DataFrame({"round": np.arange(80) // 2, "arm": ["a", "b"] * 40, "reward": random.random(80)})
    plays.assign(
        cost_usd=random.random(80), text=random.random((80, 3)).tolist(), tags=random.integers(2, size=(80, 2)).tolist()
    ).to_csv(tmp_path / "plays.csv", index=False)
    subprocess.run([sys.executable, "-c", WHOLE_AND_HALF, tmp_path], cwd=release, check=True)
    whole, half = tmp_path / "whole", tmp_path / "half"
    assert "lists_as_text" not in (half / "config.yaml").read_text() and not (half / "results.csv").exists()

    results, expected = run(half / "config.yaml", half, resume=True, progress=False), pd.read_csv(whole / "results.csv")
    assert results["reward"].tolist() == pytest.approx(expected["reward"].tolist(), rel=1e-9)


def test_its_modules_import_and_have_their_exports(release):
    for path in release.glob("torchbandit/**/*.py"):
        if path.stem != "__main__":
            module = import_module(".".join(path.relative_to(release).with_suffix("").parts).removesuffix(".__init__"))
            exports = re.findall(r"^__all__ = \[([^*]*?)\]", path.read_text(), re.MULTILINE | re.DOTALL)
            assert [name for name in re.findall(r"\w+", "".join(exports)) if not hasattr(module, name)] == [], path
