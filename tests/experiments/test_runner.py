import json
import re
import sys

import pandas as pd
import pytest
import torch

from tests.experiments.own import QUICK, ROOT, TABLES, TINY, Flat, files, tiny
from torchbandit import Learner, baselines, simulate
from torchbandit.environments import Synthetic
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.execution.shard import Shard, Stopwatch
from torchbandit.experiments.output import tables
from torchbandit.experiments.planning import notation
from torchbandit.experiments.planning.cells import plan
from torchbandit.experiments.planning.config import load


def test_results_worked_by_hand():
    config = tiny(environment={"class": "tests.experiments.own.Flat", "budget": 10.5}, learners={"uniform": {}})
    row = run(config, progress=False).iloc[0]
    expected = {"reward": 20, "optimum": 21, "regret": 1, "spent_fuel": 10, "budget_fuel": 10.5, "no_op_rate": 0.75}
    assert row[list(expected)].to_dict() == expected
    assert (row["clusters"], row["cluster_size_1"], row["cluster_size_2"]) == (1, 2, 0)


@pytest.fixture(scope="module")
def unlogged():
    """An environment, and by name each learner with its tally after a plain simulation."""
    environment = Synthetic(**TINY).start(runs=3, seed=5)
    builders = {"default": Learner, "uniform": baselines.uniform}
    learners = {name: build(environment.problem, runs=3, seed=5) for name, build in builders.items()}
    return environment, {name: (learner, simulate(learner, environment)) for name, learner in learners.items()}


@pytest.mark.parametrize("log_points", [1, 7, 1000])
def test_logging_changes_no_decision(log_points, unlogged):
    results = run(tiny(learners={}, seed=5, log_points=log_points), progress=False).set_index("learner")
    environment, played = unlogged
    for name, (learner, tally) in played.items():
        rows = results.loc[name]
        assert rows["reward"].tolist() == tally.reward.tolist()
        assert rows["realised_reward"].tolist() == tally.realised.tolist()
        assert rows["no_op_rate"].tolist() == (tally.no_ops / 96).tolist()
        assert rows[["spent_0", "spent_1"]].to_numpy().tolist() == learner.spent.tolist()
        assert rows["optimum"].tolist() == environment.optimum().value.tolist()


def test_waves_change_nothing(tmp_path):
    for wave in (2, 5):
        run(tiny(runs=5, wave=wave), tmp_path / str(wave), progress=False)
    for name in TABLES:
        pd.testing.assert_frame_equal(*(tables.read(tmp_path / wave / name) for wave in "25"), rtol=1e-6)


def test_a_wave_allows_for_reduced_features_and_for_kept_plays():
    def wave(learner, **environment):
        (cell, *_) = plan(load({"environment": environment, "learners": {"one": learner}}))
        return cell.footprint.runs_within(2**30, torch.device("cpu"))

    full, wide, small = {"estimator": "ShrunkToCluster"}, {"features": 200, "horizon": 500}, {"arms": 4, "features": 2}
    assert wave({}, **wide) > 3 * wave(full, **wide)
    assert wave({}, **small) < wave(full, **small) / 3


def test_the_optimum_is_computed_once_for_each_setting(monkeypatch):
    calls, optimum = [], Flat.optimum
    monkeypatch.setattr(Flat, "optimum", lambda self: calls.append(self.problem.budget.item()) or optimum(self))
    results = run(tiny(environment=Flat, grid={"environment.budget": [5, 8]}), progress=False)
    assert calls == [5, 8]
    assert (results["optimum"] == 2 * results["environment.budget"]).all()


def test_the_saved_config_states_defaults_and_reruns(tmp_path, monkeypatch):
    (tmp_path / "beside_the_config.py").write_text(
        "from torchbandit.oracles import Thompson\nclass Mine(Thompson): ..."
    )
    config = tiny(learners={"mine": QUICK | {"oracle": "beside_the_config.Mine"}})
    config |= {"environment": {key: TINY[key] for key in ("arms", "horizon")}}
    config |= {"grid": {"environment.scenario": ["loose", "skewed"]}}
    (tmp_path / "config.yaml").write_text(notation.dump(config))
    results = run(tmp_path / "config.yaml", tmp_path / "first", overrides={"seed": 7}, progress=False)
    pd.testing.assert_frame_equal(tables.read(tmp_path / "first/results.csv"), results, check_dtype=False)

    resolved = notation.read(tmp_path / "first/config.yaml")["resolved"]
    assert resolved["packages"]["torch"] == torch.__version__
    cell = resolved["cells"]["loose: mine"]
    assert (cell["environment"]["budget_rate"], cell["environment"]["noise"]) == (0.5, 0.1)
    assert cell["learner"]["oracle"] == {"class": "beside_the_config.Mine", "scale": 0.5}
    assert "growth" in cell["learner"]["schedule"]
    seconds = json.loads((tmp_path / "first/timings.json").read_text())["cells"]["loose: mine"]
    assert {"learner", "environment", "optimum", "logging"} <= set(seconds)

    monkeypatch.delitem(sys.modules, "beside_the_config")
    run(tmp_path / "first/config.yaml", tmp_path / "second", progress=False)
    for name in TABLES:
        assert (tmp_path / "first" / name).read_bytes() == (tmp_path / "second" / name).read_bytes()


def test_an_object_that_cannot_be_saved_is_not_rerun_as_something_else(tmp_path):
    run(tiny(environment=Flat(7)), tmp_path, progress=False)
    with pytest.raises(InputError, match="a Flat was passed here from Python"):
        run(tiny(environment=Flat(8)), tmp_path, resume=True)


class Odd(Flat):
    def __init__(self, dtype=torch.float64, weights=(0.5,) * 1000, spoiled_from=40):
        super().__init__(budget=40)
        self.spoiled_from = spoiled_from

    def outcomes(self, round, arms, contexts):
        return tuple(
            part * (1 if round < self.spoiled_from else torch.nan) for part in super().outcomes(round, arms, 0)
        )


def test_defaults_that_yaml_cannot_hold_do_not_prevent_a_resume(tmp_path):
    first = run(tiny(environment=Odd), tmp_path, progress=False)
    pd.testing.assert_frame_equal(run(tiny(environment=Odd), tmp_path, resume=True, progress=False), first)
    assert (tmp_path / "config.yaml").stat().st_size < 4000


def test_a_late_nan_fails_the_cell():
    config = tiny(environment={"class": Odd, "spoiled_from": 39}, learners={"uniform": {"block": 1}})
    with pytest.warns(UserWarning, match="not finite before round 40"):
        assert run(config, progress=False).empty


def test_a_failing_cell_loses_no_other_and_is_retried(tmp_path, monkeypatch):
    config = tiny(learners={"fragile": QUICK | {"oracle": "tests.experiments.own.Fragile"}, "quick": QUICK})
    monkeypatch.setenv("MISHAP", "raise")
    with pytest.warns(UserWarning, match="fragile failed: ZeroDivisionError: a mishap"):
        results = run(config, tmp_path, progress=False)
    assert list(results["learner"].unique()) == ["quick", "uniform"]
    assert len(tables.read(tmp_path / "results.csv")) == 6
    assert "own.py" in (tmp_path / "failures.txt").read_text()

    pd.testing.assert_frame_equal(run(config, tmp_path, resume=True, progress=False), run(config, progress=False))
    assert not (tmp_path / "failures.txt").exists()


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for resume, message in ((False, "is not empty"), (True, "no config.yaml")):
        with pytest.raises(InputError, match=message):
            run(tiny(), tmp_path, resume=resume)
    with pytest.raises(InputError, match="cannot use"):
        run(tiny(), tmp_path / "notes.txt")
    assert files(tmp_path) == {tmp_path / "notes.txt": b"mine"}


def test_no_host_sync_between_logs():
    # A tensor on the meta device has no values, so asking for one raises.
    config = tiny(learners={"quick": QUICK | {"schedule": "Once"}})
    shard = Shard(plan(load(config))[0], range(2), 0, torch.device("cpu"), Stopwatch({}))
    shard.advance(16)
    for module in (shard.learner, shard.tally, shard.cell.environment):
        module.to("meta")
    assert shard.advance(96) == 96


@pytest.mark.parametrize("page", ["experiments.md", "replay.md"])
def test_the_configs_in_the_docs_are_valid(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "outcomes.csv").write_text("round,arm,reward,cost_usd\n1,a,1,1\n1,b,0,2\n2,a,0,1\n2,b,1,2\n")
    (tmp_path / "contexts.csv").write_text("round,size\n1,0.5\n2,0.7\n")
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    for block in blocks:
        assert len(plan(load(notation.parse(block, page)))) > 2


def test_the_python_in_the_docs_runs(capsys):
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/experiments.md").read_text(), re.DOTALL):
        exec(block.replace('"short"', repr(TINY)), {})
    assert {"thompson", "estimator/norm"} <= set(capsys.readouterr().out.split())
