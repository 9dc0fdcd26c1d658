"""The shipped parts pass the exported checks, and the checks catch what they claim to."""

import itertools
import math
import sys

import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.parts import EVERY_PART, SHIPPED, check_with_given_clusters, scoring
from torchbandit.data import read_table
from torchbandit.environments import Replay, Synthetic
from torchbandit.roles import ROLES
from torchbandit.testing import check_environment, check_part

DEFAULTS = {role: next(iter(makers)) for role, makers in SHIPPED.items()}


@pytest.mark.parametrize("role", ROLES)
def test_the_list_of_parts_is_complete(role):
    base = ROLES[role].base
    module = sys.modules[base.__module__.removesuffix(".base")]
    exported = {name for name in module.__all__ if issubclass(getattr(module, name), base)} - {base.__name__}
    assert exported == set(SHIPPED[role])


def test_the_default_parts_keep_the_contract():
    """Each of them makes the same learner, so one check serves all nine."""
    environment = Synthetic(5).start()
    default = tb.Learner(environment.problem)
    for role, name in DEFAULTS.items():
        assert type(getattr(default, role)) is type(SHIPPED[role][name](environment))
    check_part(SHIPPED["estimator"][DEFAULTS["estimator"]])  # the one that is listed with a setting of its own


@pytest.mark.parametrize("name", [name for name in EVERY_PART if name not in DEFAULTS.values()])
def test_the_other_shipped_parts_keep_the_contract(name):
    role, make = EVERY_PART[name]
    if role in ("oracle", "pricer", "chooser"):
        check_with_given_clusters(role, make(None))
    else:
        check_part(make)


def mixes(clusterer, estimator):
    """For each oracle, a part's name by role. The other parts rotate so that any three parts meet in some mix."""
    c, e = list(SHIPPED["clusterer"]).index(clusterer), list(SHIPPED["estimator"]).index(estimator)
    for o, oracle in enumerate(SHIPPED["oracle"]):
        turns = {
            "pricer": c + e + o,
            "explorer": (c + e + 2 * o) % 5,
            "schedule": (c + 2 * e + 3 * o) % 5,
            "chooser": c + e + 2 * o,
        }
        others = {role: list(SHIPPED[role])[turn % len(SHIPPED[role])] for role, turn in turns.items()}
        yield {"clusterer": clusterer, "estimator": estimator, "oracle": oracle} | others


def test_any_three_parts_meet_in_a_mix():
    every = [mix for pair in itertools.product(SHIPPED["clusterer"], SHIPPED["estimator"]) for mix in mixes(*pair)]
    for roles in itertools.combinations(every[0], 3):
        met = {tuple(mix[role] for role in roles) for mix in every}
        assert len(met) == math.prod(len(SHIPPED[role]) for role in roles), roles


@pytest.mark.parametrize("clusterer", SHIPPED["clusterer"])
@pytest.mark.parametrize("estimator", SHIPPED["estimator"])
def test_every_mix_runs_and_none_overspends(clusterer, estimator):
    """Each play uses nearly its bound, so the budget of 12.5 is gone well before round 32 without the ledger."""
    for seed, names in enumerate(mixes(clusterer, estimator)):
        environment = Synthetic(5, 2, 2, 2, horizon=32, budget_rate=12.5 / 32).start(2, seed)
        parts = {role: SHIPPED[role][name](environment) for role, name in names.items()}
        learner = tb.Learner(environment.problem, 2, seed, **parts)
        used, generator = 0, torch.Generator().manual_seed(seed)
        for rounds in (8, 1, 23):
            decision = learner.act(environment.contexts(learner.round, rounds)[0])
            consumption = 1 - torch.rand(2, rounds, 2, generator=generator) / 10
            learner.observe(decision, consumption.amax(-1), consumption)
            used += (consumption.double() * (decision.arms >= 0).unsqueeze(-1)).sum(1)
            assert decision.scores.isfinite().all(), names
        assert torch.allclose(learner.spent, used), names
        assert ((used > 7) & (used <= 12.5)).all(), names


class Distorted(tb.oracles.Oracle):
    def forward(self, posterior, weights, rounds_left):
        return lambda contexts, round: scoring(self, self.distort(posterior.value(weights)(contexts)[0], contexts))


class UsesTorchRandomness(Distorted):
    def distort(self, mean, contexts):
        return torch.rand_like(mean)


class ForgetsDevice(Distorted):
    def distort(self, mean, contexts):
        return mean + torch.zeros(self.problem.arms)


class ReadsAValue(Distorted):
    def distort(self, mean, contexts):
        return mean + 0 * mean.max().item()


class PoolsRuns(Distorted):
    def distort(self, mean, contexts):
        return mean.mean(0).expand_as(mean)


class HidesState(Distorted):
    def setup(self):
        self.calls = itertools.count()

    def distort(self, mean, contexts):
        return mean.roll(next(self.calls), -1)


class DividesByTheContexts(Distorted):
    def distort(self, mean, contexts):
        return mean / contexts.sum(-1)


class DeniesDrawing(Distorted):
    stochastic = False

    def distort(self, mean, contexts):
        return mean + self.stream.uniform(1, 1)


class CountsInPython(Distorted):
    capturable, calls = True, 0

    def forward(self, posterior, weights, rounds_left):
        self.calls += 1
        return super().forward(posterior, weights, rounds_left)

    def distort(self, mean, contexts):
        return mean


class CopiesFromTheHost(Distorted):
    capturable = True

    def distort(self, mean, contexts):
        return mean + mean.new_tensor([1.0])


class HidesATensor(Distorted):
    capturable = True

    def forward(self, posterior, weights, rounds_left):
        self.hidden = [vars(self).get("hidden", [weights])[0] * 0.5 + weights]
        return super().forward(posterior, self.hidden[0], rounds_left)

    def distort(self, mean, contexts):
        return mean


@pytest.mark.parametrize(
    ("part", "complaint"),
    [
        (DeniesDrawing, "not stochastic"),
        (CountsInPython, "never replayed"),
        (CopiesFromTheHost, "capturable, but .* copy between the host"),
        (HidesATensor, "capturable, but|when replayed"),
        (UsesTorchRandomness, "self.stream"),
        (ForgetsDevice, "mixes the devices"),
        (ReadsAValue, "GPU wait"),
        (PoolsRuns, "alone than in a batch"),
        (HidesState, "loaded learner"),
        (DividesByTheContexts, "not finite"),
    ],
)
def test_a_broken_part_is_caught(part, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_part(part())


def test_shipped_environments_keep_the_contract():
    rows = [(round, arm, round * arm % 3, 1 + arm, round / 7) for round in range(9) for arm in range(3)]
    table = read_table(pd.DataFrame(rows, columns=["round", "arm", "reward", "cost_usd", "size"]))
    for environment in (Synthetic(7, horizon=50), Synthetic(7, distribution="bernoulli"), Replay(table, {"usd": 3})):
        check_environment(environment)


class IgnoresTheRound(Synthetic):
    def contexts(self, round, rounds):
        return super().contexts(0, rounds)


class Overspends(Synthetic):
    def outcomes(self, round, arms, contexts):
        outcomes, expected = super().outcomes(round, arms, contexts)
        return outcomes + 1, expected


class IgnoresTheStream(Synthetic):
    def contexts(self, round, rounds):
        return torch.rand_like(super().contexts(round, rounds)[0]), None


@pytest.mark.parametrize(
    ("environment", "complaint"),
    [(IgnoresTheRound, "start=round"), (Overspends, "max_consumption"), (IgnoresTheStream, "self.stream")],
)
def test_a_broken_environment_is_caught(environment, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_environment(environment(arms=5))
