"""Every format that commit ed8953e writes opens whole, and plays on. tools/fixtures.py wrote the files."""

import json
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.live.common import Clock
from tests.parts import EVERY_PART
from tools.fixtures import NOON, of_deployment, of_learner, world

pytestmark = pytest.mark.filterwarnings("error:the saved learner has no")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/ed8953e.zip").extractall(
        folder := tmp_path_factory.mktemp("old")
    )
    return folder


def held(files, name):
    return json.loads((files / "held.json").read_text())[name]


@pytest.mark.parametrize("name", [*EVERY_PART, "nested", "unfitted", "paper"])
def test_a_learner_with_pending_decisions(files, name):
    first, environment, expected = (
        tb.Learner.load(files / f"learner_{name}.pt"),
        world(),
        held(files, f"learner_{name}.pt"),
    )
    for learner in (first, tb.Learner.restore(first.snapshot())):
        found = of_learner(learner, environment)
        torch.testing.assert_close(torch.tensor(found.pop("expected")), torch.tensor(expected["expected"]))
        assert found == {key: expected[key] for key in found} | {"moments": found["moments"]}
        torch.testing.assert_close(torch.tensor(found["moments"]), torch.tensor(expected["moments"]))

    for round, decision in learner.pending.decisions.items():
        outcomes = environment.outcomes(round, decision.arms, decision.contexts)[0]
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:] if round == 75 else None)
    before = torch.tensor(expected["moments"])[:, -1, -1]
    tally = tb.simulate(learner, environment, block=30)
    assert (learner.spent <= 60).all() and not learner.ledger.reserved.any() and tally.reward.min() > 0
    assert (learner.statistics.count.sum(1) >= before + 120 - tally.no_ops).all()


def test_the_default_keeps_the_plays_that_it_held_as_sums(files):
    learner = tb.Learner.load(files / "learner_Hierarchical.pt")
    learner.refit()
    torch.testing.assert_close(learner.estimator.hierarchy.sums().count, learner.statistics.by_outcome().count)


@pytest.mark.parametrize(
    "name", ["deployment.pt", "deployment_priced_without_budget.pt", "deployment_of_evaluation.pt", "store.db"]
)
def test_a_deployment(files, tmp_path, name):
    if name == "store.db":
        terms = {"budget": {"usd": 40}, "max_consumption": {"usd": 0.5}, "period": "day", "horizon": 100}
        router = tb.Deployment(
            ["a", "b"], ["x"], **terms, clock=lambda: NOON, store=shutil.copy(files / name, tmp_path)
        )
        assert len(router.history(everything=True)) == 61
    else:
        tb.Deployment.load(files / name).save(tmp_path / name)
        router = tb.Deployment.load(tmp_path / name)
    assert of_deployment(router) == held(files, name)
    for id in router.pending:
        router.expire(id)
    choices = [router.act({"x": x}) for x in (0.97, 0.03)]
    assert [choice.arm for choice in choices] == ["a", "b"]
    assert [choice.expected_reward for choice in choices] == pytest.approx([0.97, 0.97], abs=0.1)


@pytest.mark.parametrize("name", ["two_days.db", "two_days.pt"])
def test_spending_stays_in_its_period(files, tmp_path, name):
    clock, read = Clock("2026-06-02T13:00Z"), tb.Deployment.open if name.endswith(".db") else tb.Deployment.load
    router = read(shutil.copy(files / name, tmp_path), clock=clock)
    assert router.pending == ["first pending", "second pending"]
    assert (router.budget, router.spent, router.reserved) == ({"usd": 12}, {"usd": pytest.approx(0.3)}, {"usd": 1})
    router.observe("first pending", 1, {"usd": 0.9})
    router.amend("first 0", {"usd": 0.8})
    router.observe("second pending", 1, {"usd": 0.5})
    router.amend("second 0", {"usd": 0.2})
    assert (router.spent, router.reserved) == ({"usd": pytest.approx(0.9)}, {"usd": 0})
    assert router.act(id="second 1").repeated
    clock.now += 86_400
    assert (router.budget, router.spent) == ({"usd": 10}, {"usd": 0})


def test_an_evaluations_deployment_starts_at_its_prices(files):
    router = tb.Deployment.load(files / "deployment_of_evaluation.pt")
    assert router.act({"x": 0.5}).prices == held(files, "deployment_of_evaluation.pt")["prices"]


@pytest.mark.parametrize("stopped_in", ["default", "paper"])
def test_a_half_finished_experiment(files, tmp_path, stopped_in):
    folder = shutil.copytree(files / f"experiment_{stopped_in}", tmp_path / "experiment")
    tb.experiments.run(folder / "config.yaml", folder, resume=True, progress=False)
    found, whole = (pd.read_csv(each / "curves.csv") for each in (folder, files / "experiment_whole"))
    so_far = f"learner == '{stopped_in}' and round <= 80"
    pd.testing.assert_frame_equal(*(each.query(so_far).reset_index(drop=True) for each in (found, whole)))
    ends = (each.query("round == 160")["reward"].tolist() for each in (found, whole))
    assert next(ends) == pytest.approx(next(ends), rel=0.2)
