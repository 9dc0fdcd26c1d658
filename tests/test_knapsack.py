"""The batched knapsack solver, and the optima built on it, against HiGHS."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.reference import best_total
from torchbandit import knapsack
from torchbandit.data import read_table
from torchbandit.environments import Replay, Synthetic

KINDS = {
    "uniform": lambda random, shape: random.random(shape),
    "binary": lambda random, shape: random.integers(0, 2, shape).astype(float),
    "heavy tails": lambda random, shape: random.lognormal(0, 3, shape),
    "negative rewards": lambda random, shape: random.random(shape) - 0.6 * np.eye(shape[-1])[0],
    "any sign": lambda random, shape: random.normal(0.5, 1, shape),
    "mostly unavailable": lambda random, shape: random.random(shape) * (random.random((*shape[:-1], 1)) < 0.2),
    "one round repeated": lambda random, shape: random.random((shape[0], 1, *shape[2:])).repeat(shape[1], 1),
    "reward equals every cost": lambda random, shape: random.random((*shape[:-1], 1)).repeat(shape[-1], -1),
    "a free resource": lambda random, shape: random.random(shape) * (1 - np.eye(shape[-1])[1]),
}


def draw(kind, resources, seed=0, runs=4):
    """Outcomes [runs, 30, 4, 1 + resources] and paces [runs, resources], from very tight to slack."""
    random = np.random.default_rng([seed, resources])
    pace = np.geomspace(0.003, 1, runs)[:, None] * random.uniform(0.7, 1.4, (runs, resources))
    return KINDS[kind](random, (runs, 30, 4, 1 + resources)), pace


@pytest.mark.parametrize("resources", range(1, 7))
@pytest.mark.parametrize("kind", KINDS)
def test_value_and_prices_agree_with_highs(kind, resources):
    outcomes, pace = draw(kind, resources)
    value, gap, prices = (part.numpy() for part in knapsack.solve(torch.tensor(outcomes), torch.tensor(pace), 1e-8))
    exact = [best_total(table, 30 * rate) / 30 for table, rate in zip(outcomes, pace, strict=True)]
    np.testing.assert_allclose(value, exact, rtol=1e-6, atol=1e-12)
    assert (gap <= 1e-8 * value + 1e-15).all() and (prices >= 0).all()
    net = outcomes[..., 0] - np.einsum("rtad,rd->rta", outcomes[..., 1:], prices)
    np.testing.assert_allclose(net.max(2).clip(0).mean(1) + (prices * pace).sum(1), exact, rtol=1e-6, atol=1e-12)


def test_a_case_worked_by_hand():
    # Mixing (reward 1, cost 1) with (0.6, 0.2) to a cost of 0.6 earns 0.8; the slope between them is 0.5.
    solution = knapsack.solve(torch.tensor([[[[1.0, 1.0], [0.6, 0.2]]]]).double(), torch.tensor([0.6]), 1e-9)
    assert (solution.value.item(), solution.prices.item()) == pytest.approx((0.8, 0.5), rel=1e-6)


@pytest.mark.parametrize("reward", [0.0, -1.0])
def test_nothing_worth_playing_gives_zero(reward):
    outcomes = torch.tensor([reward, 1.0, 1.0]).expand(2, 5, 3, 3)
    assert not torch.cat([part.flatten() for part in knapsack.solve(outcomes, torch.tensor([0.1, 0.1]))]).any()


def test_an_early_stop_still_brackets_the_optimum():
    outcomes, pace = draw("uniform", 4)
    value, gap, _ = knapsack.solve(torch.tensor(outcomes), torch.tensor(pace), iterations=5)
    assert gap.max() > 1e-3
    for run in range(len(pace)):
        assert value[run] - gap[run] - 1e-9 <= best_total(outcomes[run], 30 * pace[run]) / 30 <= value[run] + 1e-9


def test_units_and_other_runs_do_not_matter():
    outcomes, pace = map(torch.tensor, draw("uniform", 3))
    together = knapsack.solve(outcomes, pace)
    units = torch.tensor([1e-9, 1e12, 1.0, 1e-7], dtype=torch.float64)
    for run in range(len(pace)):
        alone = knapsack.solve(outcomes[run : run + 1] * units, pace[run] * units[1:])
        torch.testing.assert_close(alone.value[0] / units[0], together.value[run], rtol=1e-9, atol=0)


@pytest.mark.parametrize("kind", ["uniform", "binary", "heavy tails", "negative rewards"])
@pytest.mark.parametrize("resources", [1, 3, 6])
def test_a_tables_optimum_is_the_hindsight_program(kind, resources):
    outcomes = draw(kind, resources, seed=1)[0][0]
    random = np.random.default_rng(0)
    present = random.random((30, 4)) < 0.8
    present[:, 0] = True
    rounds, arms = present.nonzero()
    frame = pd.DataFrame(outcomes[present], columns=["reward", *(f"cost_r{j}" for j in range(resources))])
    table = read_table(frame.assign(round=rounds, arm=arms, size=random.random(len(arms))))
    budget = np.linspace(3, 6, resources)
    optimum = Replay(table, {f"r{j}": amount for j, amount in enumerate(budget)}).start(runs=2).optimum()
    assert optimum.value.tolist() == pytest.approx([best_total(outcomes * present[..., None], budget)] * 2, rel=1e-6)
    assert (optimum.error <= 1e-6 * optimum.value).all()


@pytest.mark.parametrize(("resources", "budget_rate"), [(1, 0.2), (3, 0.05), (3, 0.9), (6, 0.2)])
def test_the_simulators_optimum_is_that_of_a_fresh_sample(resources, budget_rate):
    environment = Synthetic(4, 2, 3, resources, horizon=1000, budget_rate=budget_rate).start(seed=resources)
    value, error = (part.item() for part in environment.optimum())
    random, coefficients = np.random.default_rng(0), environment.coefficients[0].numpy()
    samples = [
        best_total(
            np.einsum("tam,aom->tao", random.random((1000, 4, 3)), coefficients), [1000 * budget_rate] * resources
        )
        for _ in range(6)
    ]
    both_errors = np.hypot(error, np.std(samples, ddof=1) / np.sqrt(len(samples)))
    assert abs(value - np.mean(samples)) < 4 * both_errors < 0.04 * value
