import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog

from tests.experiments.own import TINY, Flat, tiny
from torchbandit import InputError, knapsack
from torchbandit.data import read_table
from torchbandit.environments import Classification, Replay, Synthetic
from torchbandit.experiments import run
from torchbandit.experiments.output import hindsight
from torchbandit.experiments.output.comparison import overview


def plays(seed, rounds=30, arms=5):
    """Prices are 100-fold apart, some rewards are negative, and a fifth of the rows are missing."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame([(t, arm) for t in range(rounds) for arm in range(arms)], columns=["round", "arm"])
    frame["reward"] = random.normal(frame.arm / 4, 0.5)
    for name in ("cost_a", "cost_b"):
        frame[name] = (10 ** random.uniform(-1, 1, arms))[frame.arm] * random.poisson(2, len(frame))
    return frame.sample(frac=0.8, random_state=seed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_mix_is_the_linear_program(seed, unit):
    frame, budget = plays(seed), np.array([25.0, 40.0])
    totals = frame.groupby("arm")[["reward", "cost_a", "cost_b"]].sum().to_numpy()
    expected = linprog(-totals[:, 0], [*totals[:, 1:].T, np.ones(5)], [*budget, 1])
    table = read_table(frame.assign(reward=frame.reward * unit, cost_a=frame.cost_a / unit))
    world = Replay(table, {"a": budget[0] / unit, "b": budget[1]}).start(runs=2)
    value, chances = world.best_fixed_mix()
    assert (value / unit).tolist() == pytest.approx([-expected.fun] * 2)
    assert chances[1].tolist() == pytest.approx(expected.x, abs=1e-9)
    assert value[0] / unit == pytest.approx(
        knapsack.solve(torch.tensor(totals)[None, None], torch.tensor(budget), 1e-9).value[0]
    )
    alone = totals[:, 0] * np.minimum(1, (budget / totals[:, 1:]).min(1))
    assert (world.best_single_arm().value / unit).tolist() == pytest.approx([alone.max()] * 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_single_arm_is_played_in_the_files_order_until_a_resource_is_gone(seed):
    frame, earned = plays(seed), []
    order = {round: place for place, round in enumerate(frame["round"].unique())}
    for _, rows in frame.sort_values("round", key=lambda rounds: rounds.map(order)).groupby("arm"):
        left, total = np.array([25.0, 40.0]), 0.0
        for reward, *costs in rows[["reward", "cost_a", "cost_b"]].to_numpy():
            share = min([1, *(have / cost for have, cost in zip(left, costs, strict=True) if cost)])
            left, total = left - costs, total + share * reward
            if share < 1:
                break
        earned.append(total)
    value, chances = Replay(read_table(frame), {"a": 25, "b": 40}, shuffle=False).start().best_single_arm()
    assert (value.item(), chances.argmax().item()) == (pytest.approx(max(earned)), np.argmax(earned))


def test_the_mix_plays_nothing_where_every_arm_loses():
    world = Replay(read_table(plays(0).assign(reward=-1.0)), budget_share=0.5).start()
    assert world.best_fixed_mix().value == 0 > world.best_single_arm().value


def test_labelled_data_has_its_commonest_class():
    world = Classification(np.ones((5, 1)), list("abbcb")).start(runs=2)
    for value, chances in (world.best_single_arm(), world.best_fixed_mix()):
        assert (value.tolist(), chances.tolist()) == ([3, 3], [[0, 1, 0]] * 2)


def test_the_simulators_mix_earns_and_spends_what_it_says():
    world = Synthetic(arms=6, resources=2, spread=1, horizon=20_000).start(runs=2)
    value, chances = world.best_fixed_mix()
    draws = torch.rand(2, 20_000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    arms = torch.searchsorted(chances.cumsum(1), draws)
    played = arms.clamp(max=5)
    contexts = world.contexts(0, 20_000)[0].take_along_dim(played[..., None, None], 2)[:, :, 0]
    totals = (world.outcomes(0, played, contexts)[0] * (arms < 6)[..., None]).sum(1)
    assert torch.allclose(totals[:, 0], value, rtol=0.03)
    assert totals[:, 1:].amax(1).tolist() == pytest.approx([4000] * 2, rel=0.03)
    assert (world.best_single_arm().value <= value + 1e-6).all() and (value < world.optimum().value).all()


def test_an_environment_need_not_know_its_totals(tmp_path):
    with pytest.raises(InputError, match="start"):
        Synthetic().best_fixed_mix()
    assert Flat().start().best_single_arm() is None
    run(tiny(environment=Flat, learners={"uniform": {}}), tmp_path, progress=False)
    assert hindsight.read(tmp_path) is None


def test_an_experiment_has_them_for_each_setting_and_run(tmp_path):
    config = tiny(learners={"uniform": {}}, runs=18, seed=3, grid={"environment.budget_rate": [0.1, 0.3]})
    results, fixed = run(config, tmp_path, progress=False), hindsight.read(tmp_path)
    expected = Synthetic(**TINY | {"budget_rate": 0.3}).start(18, 3).best_fixed_mix().value
    rows = fixed.query("setting == 'budget_rate=0.3' and learner == 'best fixed mix'")
    assert (rows["run"].tolist(), rows["reward"].tolist()) == (list(range(18)), pytest.approx(expected.tolist()))
    uniform = results.query("setting == 'budget_rate=0.3'")
    gain = np.mean((expected.numpy() - uniform["reward"]) / uniform["optimum"])
    table = overview(results, hindsight=fixed)["budget_rate=0.3"].set_index("learner")
    assert table.loc["best fixed mix", "paired difference"].startswith(f"{gain:+.4f} ±")
