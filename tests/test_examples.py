"""The examples, the configs and the code in the manual run."""

import re
import runpy
from pathlib import Path

import pytest

from torchbandit.experiments import run
from torchbandit.experiments.planning import notation

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("name", "says"), [("own_part", "keeps the contract"), ("own_environment", r"default 0\.[89]")]
)
def test_a_script_runs(capsys, name, says):
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    assert re.search(says, capsys.readouterr().out)


@pytest.mark.parametrize(
    ("config", "learners"),
    [
        ("examples/own_part.yaml", 4),
        ("configs/ablation.yaml", 12),
        ("configs/models.yaml", 13),
        ("examples/outside_agent.yaml", 6),
    ],
)
def test_an_ablation_runs(config, learners):
    results = run(
        ROOT / config, overrides={"runs": 1, "environment.horizon": 20, "environment.arms": 6}, progress=False
    )
    assert (results["reward"] > 0).sum() == learners


def test_the_ladder_climbs_from_the_paper_to_the_default():
    config = notation.read(ROOT / "examples/ladder.yaml")
    rungs = {name: learner | {"block": 16} for name, learner in (config["learners"] | {"default": {}}).items()}
    small = {"runs": 1, "environment.horizon": 400, "environment.arms": 6}
    results = run(config | {"learners": rungs}, overrides=small, progress=False)
    reward = results.set_index("learner")["reward"]
    assert len(reward) == 13
    assert reward["solved prices (the default)"] == reward["default"] > reward["paper"]


@pytest.mark.parametrize("page", ["README.md", "docs/learner.md", "docs/extending.md", "docs/models.md"])
@pytest.mark.slow
def test_a_pages_python_runs(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {"__name__": "page"}
    assert blocks
    for code in blocks:
        exec(code, names)
