import pytest
import torch

from torchbandit import InputError, knapsack
from torchbandit.environments import Drifting, Synthetic
from torchbandit.experiments import run
from torchbandit.experiments.output import tables
from torchbandit.testing import check_environment

HALFWAY = {"changing": 1, "earliest": 0.5, "latest": 0.5}


@pytest.mark.parametrize(
    ("changes", "ramp", "expected"),
    [
        ("worsen", 0, [1, 1, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2]),
        ("improve", 0, [0.2, 0.2, 1, 1, 1, 1, 1, 1, 1, 1]),
        ("down", 0, [1, 1, 0, 0, 1, 1, 1, 1, 1, 1]),
        ("worsen", 0.4, [1, 1, 0.8, 0.6, 0.4, 0.2, 0.2, 0.2, 0.2, 0.2]),
        ("down", 0.2, [1, 1, 0.5, 0, 0, 0, 0.5, 1, 1, 1]),
    ],
)
def test_rewards_are_the_simulators_times_a_level_and_costs_are_its_own(changes, ramp, expected):
    sizes = {"arms": 3, "horizon": 10}
    world = Drifting(**sizes, changes=changes, changing=1, size=0.8, earliest=0.2, latest=0.2, ramp=ramp).start()
    arms, contexts = torch.ones(1, 10, dtype=torch.long), world.contexts(0, 10)[0][:, :, 1]
    (outcomes, means), (still, usual) = (
        each.outcomes(0, arms, contexts) for each in (world, Synthetic(**sizes).start())
    )
    assert (means / usual)[0].tolist() == pytest.approx(expected)
    assert torch.equal(outcomes[..., 1:], still[..., 1:]) and not outcomes[..., 0][means == 0].any()
    assert world.expected_totals()[0, :, 1, 0].tolist() == pytest.approx(
        [level * world.coefficients[0, 1, 0].sum().item() / 2 for level in expected]
    )


def test_the_kinds_are_dealt_to_a_share_of_the_arms_or_clusters():
    levels = Drifting(arms=12, horizon=100).start(runs=2).levels(torch.arange(100))
    shapes = torch.stack([levels[:, 0], levels.amin(1), levels[:, -1]], -1)
    assert sorted(shapes[0].tolist()) == sorted([[1, 0.5, 0.5], [0.5, 0.5, 1], [1, 0, 1], [1, 1, 1]] * 3)
    assert not torch.equal(*shapes)
    world = Drifting(arms=12, horizon=100, by_cluster=True).start()
    paths = world.levels(torch.arange(100))[0].T
    assert torch.equal((paths[:, None] == paths).all(-1), world.labels[0][:, None] == world.labels[0])


@pytest.mark.parametrize("resources", [0, 2])
def test_it_keeps_the_contract(resources):
    check_environment(Drifting(arms=4, horizon=40, resources=resources, ramp=0.1))


@pytest.mark.parametrize(("share", "early", "late"), [(0.3, 0.3, 0), (0.8, 0.5, 0.15), (2, 0.5, 0.25)])
def test_the_optimum_of_one_arm_worked_by_hand(share, early, late):
    """Its reward halves halfway. The budget covers `share` of the rounds, and the early ones come first."""
    sizes = {"arms": 1, "clusters": 1, "features": 1, "resources": 1, "horizon": 1000}
    reward, cost = (Synthetic(**sizes).start().coefficients.flatten() / 2).tolist()
    world = Drifting(**sizes, budget_rate=share * cost, changes="worsen", **HALFWAY).start()
    curve = [world.cumulative_optimum(rounds).value.item() / reward for rounds in (0, 250, 500, 1000)]
    assert curve == pytest.approx([0, 500 * early, 1000 * early, 1000 * (early + late)], rel=0.03)


def test_the_policy_that_solves_the_whole_program_has_no_regret_in_any_round():
    world = Drifting(arms=5, resources=2, horizon=8000, spread=1, ramp=0.1, size=0.9, changing=1).start(seed=1)
    means = torch.einsum("ramf,rtaf->rtam", world.coefficients, world.contexts(0, 8000)[0].double())
    means[..., 0] *= world.levels(torch.arange(8000))
    prices = knapsack.solve(means, world.problem.budget / 8000).prices[0]
    net, arms = (means[0, ..., 0] - means[0, ..., 1:] @ prices).max(-1)
    earned = (means[0, torch.arange(8000), arms, 0] * (net > 0)).cumsum(0)[999::1000]
    curve = torch.cat([world.cumulative_optimum(rounds).value for rounds in range(1000, 8001, 1000)])
    assert curve[-1] == world.optimum().value
    assert (curve - earned).abs().max() < 0.02 * curve[-1] < (curve[-1] * torch.arange(1, 9) / 8 - earned).abs().max()


def test_an_experiments_regret_stands_still_while_every_arm_is_down(tmp_path):
    class Regrets(dict):
        def on_log(self, round, metrics):
            self[round] = metrics["regret/cumulative"]

    environment = {"class": "Drifting", "arms": 3, "resources": 0, "horizon": 64, "changes": ["down"], "outage": 0.25}
    config = {"environment": environment | HALFWAY, "learners": {"uniform": {"block": 16}}, "runs": 3, "wave": 2}
    run(config, tmp_path, callbacks=(logged := Regrets()), progress=False)
    curves = tables.read(tmp_path / "curves.csv").groupby("round")[["optimum", "regret"]].mean()
    assert (curves["optimum"] / curves["optimum"][64]).tolist() == pytest.approx([1 / 3, 2 / 3, 2 / 3, 1], rel=0.02)
    assert logged[32] == pytest.approx(logged[48]) == curves["regret"][48]


def test_a_steady_environment_spreads_its_optimum_evenly():
    world = Synthetic(arms=2, horizon=100).start()
    assert world.cumulative_optimum(25).value == world.optimum().value / 4
    with pytest.raises(InputError, match=r"rounds must be .* at most 100"):
        world.cumulative_optimum(101)


@pytest.mark.parametrize("settings", [{"changes": []}, {"changes": "rot"}, {"size": 2}, {"latest": 0.1}, {"ramp": -1}])
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Drifting(**settings)
