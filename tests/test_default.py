"""The default learner as a whole. Its full-size figures are in benchmarks/quality.py."""

from pathlib import Path

import pytest
import torch

import torchbandit as tb
from torchbandit import baselines
from torchbandit.environments import Synthetic
from torchbandit.experiments import run


def share(build, environment, **options):
    learner = build(environment.problem, runs=environment.stream.runs, **options)
    return (tb.simulate(learner, environment).reward / environment.optimum().value).mean()


def test_it_is_near_the_learner_told_the_clusters_and_ahead_of_the_others():
    environment = Synthetic(arms=40, horizon=3000).start(runs=6, seed=7)
    default = share(tb.Learner, environment)
    assert default > share(baselines.true_clusters, environment, labels=environment.labels) - 0.04
    for rival in (baselines.per_arm, baselines.lin_cbwk, baselines.lin_ucb, baselines.featureless, baselines.uniform):
        assert default > share(rival, environment) + 0.02, rival.__name__


def test_there_may_be_more_arms_than_the_budget_has_plays():
    environment = Synthetic(arms=600, clusters=2, horizon=1000, budget_rate=0.1).start(runs=2, seed=7)
    assert share(tb.Learner, environment) > 1.5 * share(baselines.uniform, environment)


def decisions(parts, reward=1.0, resources=(1.0, 1.0), features=(1.0, 1.0, 1.0)):
    environment = Synthetic(12, 3, 3, 2, horizon=300, dtype="float64").start(runs=3)
    units, features = torch.tensor([reward, *resources], dtype=torch.float64), torch.tensor(features).double()
    learner = tb.Learner(tb.Problem(12, 3, 300, environment.problem.budget * units[1:], units[1:]), 3, **parts)
    arms = []
    while (round := learner.round) < 300:
        decision = learner.act(environment.contexts(round, 10)[0] * features)
        outcomes = environment.outcomes(round, decision.arms, decision.contexts / features)[0] * units
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
        arms.append(decision.arms)
    return torch.cat(arms, 1)


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {
            "clusterer": tb.clusterers.OnePerArm(),
            "estimator": tb.estimators.ClusterRidge(),
            "oracle": tb.oracles.Thompson(),
        },
    ],
)
def test_units_change_no_decision(parts):
    plain = decisions(parts)
    assert len(plain.unique()) > 6
    assert torch.equal(plain, decisions(parts, reward=1e-3, resources=(100, 1e-6)))
    assert torch.equal(plain, decisions(parts, features=(1e9, 1, 1e-7)))


def test_a_huge_feature_that_arrives_late_gives_finite_scores():
    environment = Synthetic(6, horizon=600).start(runs=2)
    learner = tb.Learner(environment.problem, runs=2)
    for round in range(0, 600, 10):
        decision = learner.act(environment.contexts(round, 10)[0] * (1e25 if round in (300, 310) else 1))
        learner.observe(decision, torch.full((2, 10), 0.5), torch.full((2, 10, 3), 0.1))
        assert decision.scores.isfinite().all(), round


@pytest.mark.slow
def test_compiling_changes_no_decision():
    """The `eager` backend traces the scores as any other would, and needs no C++ compiler."""
    environment = Synthetic(6, horizon=150, dtype="float64").start(runs=2)
    plain, compiled = (tb.Learner(environment.problem, runs=2) for _ in range(2))
    compiled.compile(backend="eager", fullgraph=True)
    assert torch.equal(*(tb.simulate(learner, environment, block=10).reward for learner in (plain, compiled)))


@pytest.mark.parametrize(
    ("asked", "used"),
    [
        ({"mode": "reduce-overhead"}, {"mode": "default"}),
        ({"mode": "max-autotune"}, {"mode": "max-autotune-no-cudagraphs"}),
        ({"options": {"triton.cudagraphs": True}}, {"options": {"triton.cudagraphs": False}}),
        ({"backend": "cudagraphs"}, {"backend": "eager"}),
    ],
)
def test_compiling_leaves_out_cuda_graphs(monkeypatch, asked, used):
    calls = []
    monkeypatch.setattr(torch, "compile", lambda function, **options: calls.append(options))
    with pytest.warns(UserWarning, match="cannot be recorded in CUDA graphs"):
        tb.Learner(tb.Problem(2, 1, 10)).compile(**asked)
    assert calls == [{"dynamic": True} | used]


@pytest.mark.parametrize("name", baselines.__all__)
def test_each_baseline_has_a_config_that_runs(name):
    config = Path(__file__).parents[1] / f"configs/baselines/{name}.yaml"
    results = run(config, overrides={"runs": 2, "environment.horizon": 30, "environment.arms": 8}, progress=False)
    assert (results["learner"] == name).sum() == 2
    assert (results["reward"] > 0).all()
