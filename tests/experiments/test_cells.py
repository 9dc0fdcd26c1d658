import math
import re

import pytest
import torch

from tests.experiments.own import QUICK, ROOT, TINY, Flat, tiny
from torchbandit import oracles
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.planning.cells import every_cell, plan
from torchbandit.experiments.planning.config import load


def cells(config, **overrides):
    return {cell.name: cell for cell in plan(load(config, overrides))}


def learner(cell, runs=range(2)):
    return cell.start(runs, 0, torch.device("cpu"))


def test_the_shortest_config_plays_the_default_beside_uniform():
    found = cells({"environment": "tight"})
    assert list(found) == ["default", "uniform"]
    assert found["default"].environment.problem.budget.tolist() == [1000] * 3
    assert isinstance(learner(found["uniform"]).oracle, oracles.Indifferent)


def test_an_override_reaches_into_a_shorthand():
    config = {"environment": "tight", "learners": {"v1.5": {"oracle": "Thompson"}}}
    cell = cells(config, **{"environment.horizon": 1e5, "learners.v1.5.oracle.scale": 3})["v1.5"]
    assert cell.environment.problem.budget.tolist() == [5000] * 3
    assert learner(cell).oracle.scale == 3
    assert config == {"environment": "tight", "learners": {"v1.5": {"oracle": "Thompson"}}}


def test_a_grid_varies_only_the_learner_that_it_names():
    grid = {
        "environment": {"arms": [4, 5]},
        "learners.quick.oracle.scale": [1, 2],
        "learners.quick.oracle": ["Thompson"],
    }
    found = cells(tiny(grid=grid))
    variants = [f"quick (oracle.scale={scale}, oracle=Thompson)" for scale in (1, 2)]
    assert list(found) == [f"arms={arms}: {name}" for arms in (4, 5) for name in (*variants, "uniform")]
    built = learner(found[f"arms=5: {variants[1]}"])
    assert (built.problem.arms, built.oracle.scale) == (5, 2)


def test_an_ablation_swaps_one_thing_at_a_time():
    found = cells(tiny(ablate={"quick": {"oracle": ["Greedy", {"class": "Thompson", "scale": 2}], "block": [1]}}))
    assert list(found) == ["quick", "oracle=Greedy", "oracle=Thompson(scale=2)", "block=1", "uniform"]
    base = found["quick"].resolved["learner"]
    for name in list(found)[1:-1]:
        changed = [key for key, value in found[name].resolved["learner"].items() if value != base[key]]
        assert changed == [name.partition("=")[0]]


def test_an_ablation_knows_the_variant_that_it_changes():
    ablate = {"quick": {"oracle": ["Greedy"]}, "other": {"oracle": ["Greedy"]}}
    config = tiny(learners={"quick": QUICK, "other": QUICK}, ablate=ablate, grid={"learners.other.block": [2]})
    assert {name: cell.ablation_of for name, cell in cells(config).items() if cell.ablation_of} == {
        "quick (oracle=Greedy)": "quick",
        "other (block=2, oracle=Greedy)": "other (block=2)",
    }


def test_the_environment_is_ablated_one_key_at_a_time():
    found = cells(tiny(ablate={"environment": {"arms": [4, 6], "noise": [0.2]}, "quick": {"block": [1]}}))
    assert list(found)[:3] == ["unchanged: quick", "unchanged: block=1", "unchanged: uniform"]
    assert {cell.setting: list(cell.grid.values()) for cell in found.values()} == {
        "unchanged": [6, 0.1],
        "arms=4": [4, 0.1],
        "noise=0.2": [6, 0.2],
    }
    assert (found["arms=4: quick"].environment.problem.arms, found["noise=0.2: quick"].environment.noise) == (4, 0.2)


def test_a_learner_called_environment_keeps_its_ablations():
    config = tiny(learners={"environment": QUICK}, ablate={"environment": {"block": [1]}})
    assert list(cells(config)) == ["environment", "block=1", "uniform"]


def test_the_papers_config_lacks_only_what_its_learner_cannot_afford():
    refused = [cell.name for cell in every_cell(load(ROOT / "configs/paper.yaml")) if cell.refusal]
    settings = ("horizon=5000", "horizon=10000", "budget_rate=0.05", "budget_rate=0.1")
    assert refused == [f"{setting}: paper" for setting in settings]


def test_settings_without_a_class_adjust_the_builders_own_part():
    paper = {"builder": "paper_learner", "clusters": 2, "subset_size": 3, "zeta": 0.2, "oracle": {"scale": 0.1}}
    oracle = learner(cells(tiny(learners={"paper": paper}))["paper"]).oracle
    assert (type(oracle), oracle.zeta, oracle.scale) == (oracles.Ellipsoid, 0.2, 0.1)


def test_a_baseline_is_told_the_truth_of_its_own_runs():
    told = {"clusterer": {"class": "GivenClusters", "labels": {"from_environment": "labels"}}}
    results = run(tiny(learners={"told": QUICK | told}, wave=2), progress=False)
    assert results["clustering_error"].tolist() == [0, 0, 0, 0.5, 0.5, 0.5]


def test_objects_stand_in_for_paths_and_stay_untouched():
    oracle, environment = oracles.Thompson(scale=2), Flat(budget=5)
    found = cells({"environment": environment, "learners": {"a": {"oracle": oracle}, "b": {"oracle": oracles.Greedy}}})
    assert learner(found["a"]).oracle.scale == 2
    assert isinstance(learner(found["b"]).oracle, oracles.Greedy)
    assert not hasattr(oracle, "problem")
    assert not hasattr(environment, "stream")


def with_part(**parts):
    return tiny(learners={"x": parts})


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, "needs an environment"),
        (tiny(rnus=3), "no setting 'rnus'; did you mean 'runs'?"),
        (tiny(runs=0), "runs must be at least 1, got 0"),
        (tiny(runs=2.5), "runs must be a whole number, got 2.5"),
        (tiny(version=99), "version 99"),
        (tiny(device="cuda:99"), "device 'cuda:99' is not available"),
        (tiny(device="abacus"), "device 'abacus' is not available"),
        (tiny(environment="bsae"), "environment.scenario must be one of base"),
        (tiny(environment=TINY | {"horizn": 5}), "did you mean 'horizon'?"),
        (tiny(environment=TINY | {"noise": math.nan}), "environment.noise must be a finite number, got nan"),
        (tiny(environment=TINY | {"noise": "0,1"}), "environment.noise must be a finite number, got '0,1'"),
        (tiny(environment=TINY | {"budget_rate": 0}), "budget_rate must be above 0, got 0"),
        (tiny(environment="Greedy"), "environment must be an Environment"),
        (tiny(learners=["default"]), "learners must be a mapping"),
        (with_part(oracel="Greedy"), "did you mean 'oracle'?"),
        (with_part(seed=1), "has no setting 'seed'"),
        (with_part(block=0), "learners.x.block must be at least 1"),
        (with_part(oracle="Gredy"), "learners.x.oracle: nothing is called 'Gredy'; did you mean 'Greedy'?"),
        (with_part(oracle="nowhere.Oracle"), "cannot import nowhere.Oracle"),
        (with_part(oracle="Thompson."), "cannot import Thompson."),
        (with_part(oracle="OnePerArm"), "oracle must be an instance of a subclass of Oracle"),
        (with_part(oracle={"class": "Thompson", "scale": -1}), "learners.x.oracle: scale must be at least 0, got -1"),
        (with_part(oracle={"scael": 1}), "has no setting 'scael'"),
        (with_part(explorer={"class": "LightStart", "no_op": "flase"}), "learners.x.explorer.no_op must be one of"),
        (with_part(clusterer={"class": "GivenClusters", "labels": {"from_environment": "lables"}}), "no 'lables'"),
        (with_part(builder="paper_learner"), "'clusters'"),
        (with_part(builder="paper_learner", clusters=2, zetta=1), "'zetta'"),
        (with_part(builder="paper_learner", clusters=2), "forced plays need a horizon above 36"),
        (tiny(grid={"environment.arms": [3, 0]}), "arms must be at least 1, got 0"),
        (tiny(grid={"environment.arms": 3}), "grid.environment.arms must be a list"),
        (tiny(grid={"environment.arms": [3, 3]}), "gives 'arms=3: quick' twice"),
        (tiny(grid={"learners.slow.block": [1]}), "got 'learners.slow.block'"),
        (tiny(ablate={"quick": {"oracle": ["Greedy", {"class": "Thompson", "scale": -1}]}}), "at least 0, got -1"),
        (tiny(ablate={"environment": {"arms": [3]}}, grid={"environment.arms": [4]}), "under both ablate and grid"),
        (with_part(builder="paper_learner", clusters=2) | {"grid": {"environment.arms": [6, 7]}}, "(with arms=6)"),
        (tiny(ablate={"qiuck": {"block": [1]}}), "did you mean 'quick'?"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, config, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(config, tmp_path / "out")
    assert not (tmp_path / "out").exists()
