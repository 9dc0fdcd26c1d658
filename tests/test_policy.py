"""Parts swap alone, prices are applied once, and feedback can be amended."""

import os
import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.parts import EVERY_PART, SHIPPED
from torchbandit import knapsack
from torchbandit.environments import Synthetic
from torchbandit.roles import ROLES


def world(**settings):
    return Synthetic(6, 2, 3, 2, **{"horizon": 64, "budget_rate": 0.3, "dtype": "float64"} | settings).start(2)


def trace(learner, environment):
    """Each block's arms, scores and propensities."""
    seen = []
    while learner.round < environment.problem.horizon:
        decision = learner.act(*environment.contexts(learner.round, 8))
        outcomes = environment.outcomes(decision.round, decision.arms, decision.contexts)[0]
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
        seen.append((decision.arms, decision.scores, decision.propensities))
    return seen


def passing_on(part):
    """A user's subclass that overrides every public method of its kind, and only calls `super()`."""
    base, kind = type(part), next(role.base for role in ROLES.values() if isinstance(part, role.base))

    def override(name):
        return lambda self, *args, **kwargs: getattr(base, name)(self, *args, **kwargs)

    methods = {name: override(name) for name, value in vars(kind).items() if callable(value) and name[0] != "_"}
    call = part._construction()
    return type(f"My{base.__name__}", (base,), methods)(*call.args[1:], **call.kwargs)


@pytest.mark.parametrize("name", EVERY_PART)
def test_a_users_part_decides_as_the_same_shipped_one(name):
    (role, make), environment = EVERY_PART[name], world(horizon=40, budget_rate=0.5)
    shipped, own = (
        tb.Learner(environment.problem, 2, **{role: part})
        for part in (make(environment), passing_on(make(environment)))
    )
    assert not (getattr(own, role).capturable or getattr(own, role).thread_safe)
    torch.testing.assert_close(trace(own, environment), trace(shipped, environment), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", EVERY_PART)
def test_swapping_a_part_leaves_the_others_as_they_were(name):
    (role, make), environment = EVERY_PART[name], world()
    default, swapped = (
        tb.Learner(environment.problem, 2, **parts) for parts in ({}, {role: passing_on(make(environment))})
    )
    for other in set(ROLES) - {role}:
        before, after = getattr(default, other), getattr(swapped, other)
        assert (type(after), repr(after)) == (type(before), repr(before))
        assert torch.equal(after.stream.keys, before.stream.keys)


def logged(**parts):
    """A learner that has had the same plays, whatever its parts."""
    environment, arms = world(), torch.arange(120).remainder(6).expand(2, -1)
    contexts = environment.contexts(0, 120)[0][:, :, 0]
    learner = tb.Learner(environment.problem, 2, **parts)
    learner.warm_start(tb.Statistics.from_samples(arms, contexts, environment.outcomes(0, arms, contexts)[0]))
    return learner


def test_a_clusterer_reaches_the_estimator_through_its_memberships_alone():
    class Repeats(tb.clusterers.Clusterer):
        def forward(self, statistics):
            return tb.clusterers.Clustering(default.labels, memberships.shape[-1], memberships)

    default, contexts = logged(), world().contexts(0, 3)[0]
    memberships = default.clusterer.memberships
    torch.testing.assert_close(
        logged(clusterer=Repeats()).estimator().predict(contexts), default.estimator().predict(contexts)
    )


@pytest.mark.parametrize("name", ["GaussianMixture", "ClassifierLasso", "KRegressions", "CLUB"])
def test_every_shipped_clusterer_goes_by_the_estimators_evidence(name):
    """The raw sums are of one kind of arm, and the evidence of two."""
    arms, contexts = torch.arange(1600).remainder(8)[None], torch.ones(1, 1600, 2).double()
    noise, contexts[..., 1] = torch.randn(2, 1, 1600, generator=torch.Generator().manual_seed(0)).double()
    raw, apart = (
        tb.Statistics.from_samples(arms, contexts, (0.1 * noise + gap * (arms % 2 - 0.5))[..., None]) for gap in (0, 2)
    )
    evidence = apart.by_outcome()._replace(kurtosis=torch.full((1, 1), 3.0).double())
    labels = SHIPPED["clusterer"][name](None)(replace(raw, standardised=evidence)).labels[0]
    assert (labels == labels[0]).tolist() == [True, False] * 4


@pytest.mark.parametrize("pricer", SHIPPED["pricer"])
def test_prices_are_applied_once(pricer):
    class Told(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: (
                contexts.new_tensor([0.9, 0.5, 0.7]).expand(*contexts.shape[:2], 6, 3),
                0.25,
            )

    part = SHIPPED["pricer"][pricer](None)

    class Quoting(type(part)):
        def quote(self, outlook):
            self.last = super().quote(outlook).clone()
            return self.last

    environment = world(horizon=32)
    learner = tb.Learner(environment.problem, 2, oracle=Told(), pricer=Quoting(*part._construction().args[1:]))
    scores = trace(learner, environment)[-1][1]
    bills = learner.pricer.last @ scores.new_tensor([0.5, 0.7])
    assert bills.any()
    torch.testing.assert_close(scores, (0.9 + 0.25 - bills[..., None]).expand_as(scores))


def test_an_oracle_that_gives_scores_is_told_what_to_give():
    class Scores(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: posterior.value(weights)(contexts)[0]

    with pytest.raises(tb.InputError, match=r"Scores\.forward must give the expected outcomes and a bonus"):
        tb.Learner(world().problem, oracle=Scores()).act(torch.ones(1, 1, 6, 3))


def test_an_oracle_that_gives_nan_is_named():
    class Broken(tb.oracles.Greedy):
        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: (posterior.expected(contexts), torch.tensor([torch.nan] + [1.0] * 5))

    with pytest.raises(tb.InputError, match="the oracle Broken gave NaN, so arm 0"):
        tb.Learner(world().problem, oracle=Broken()).act(torch.ones(1, 4, 6, 3))


@pytest.mark.parametrize("estimator", ["Hierarchical", "ClusterRidge", "Logistic"])
def test_pending_plays_narrow_the_bonus_and_leave_the_belief_alone(estimator):
    learner = logged(estimator=SHIPPED["estimator"][estimator](None), pricer=tb.pricers.FixedPrices())
    contexts = world().contexts(0, 1)[0]
    belief, first = learner.estimator().predict(contexts), learner.act(contexts)
    second = learner.act(contexts)
    assert (second.scores.gather(2, first.arms[..., None]) < first.scores.amax(2, keepdim=True)).all()
    torch.testing.assert_close(learner.estimator().predict(contexts), belief, rtol=0, atol=0)


IN_THE_MODULE = np.random.default_rng(0)


def closed_over():
    generator = random.Random(0)
    return lambda part: generator.random()


@pytest.mark.parametrize(
    "draw",
    [
        lambda part: part.stream.child("own").uniform(1).sum().item(),
        lambda part: torch.rand(()).item(),
        lambda part: np.random.rand(),
        lambda part: random.random(),
        lambda part: part.kept["deep"][0].random(),
        lambda part: IN_THE_MODULE.random(),
        closed_over(),
    ],
)
@pytest.mark.parametrize("role", ["oracle", "estimator", "explorer", "chooser", "feature_map"])
def test_a_part_that_draws_without_saying_so_has_no_known_propensity(role, draw):
    """The draw is a coin that hardly ever lands, so nothing in the decision gives it away."""

    problem = tb.Problem(3, 1, 10)

    class Silent(type(getattr(tb.Learner(problem), role))):
        def forward(self, *arguments):
            self.kept = vars(self).get("kept") or {"deep": [np.random.default_rng(0)]}
            assert draw(self) < 2
            return super().forward(*arguments)

    assert tb.Learner(problem, **{role: Silent()}).act(torch.ones(1, 1, 1, 1)).propensities.isnan().all()


def test_noise_from_the_operating_system_has_no_known_propensity():
    class Noisy(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: (posterior.expected(contexts), torch.tensor([*os.urandom(12)]))

    assert tb.Learner(tb.Problem(12, 1, 10), oracle=Noisy()).act(torch.ones(1, 1, 1, 1)).propensities.isnan().all()


@pytest.mark.parametrize(("block", "longest"), [(1, 1), (3, 3)])
def test_a_given_block_is_learned_from_at_once_and_a_users_loop_keeps_the_schedule(block, longest):
    class Counts(tb.pricers.Pricer):
        longest = 0

        def update(self, plays, ledger):
            self.longest = max(self.longest, plays.arms.shape[1])

    environment = world(horizon=600)
    simulated, looped = (tb.baselines.uniform(environment.problem, runs=2, pricer=Counts()) for _ in range(2))
    tb.simulate(simulated, environment, block)
    for round in range(0, 600, block):
        looped.observe(looped.act(*environment.contexts(round, block)), torch.ones(2, block), torch.zeros(2, block, 2))
    assert simulated.pricer.longest == longest < looped.pricer.longest


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        tb.estimators.Hierarchical(),
        tb.estimators.Hierarchical(8),
        tb.estimators.ClusterRidge(),
        tb.estimators.WithoutFeatures(),
        tb.estimators.Logistic(),
    ],
)
def test_amended_outcomes_replace_the_reported_ones(estimator, apart):
    """One arm earns 0.6 to 0.8 for 0.25. Half of its rewards are first reported as 0, and their bills as 1."""
    learner, late = (
        tb.Learner(tb.Problem(1, 1, 400, budget=1000), estimator=estimator, pricer=tb.pricers.FixedPrices()),
        [],
    )
    rewards, one = torch.linspace(0.6, 0.8, 5, dtype=torch.float64)[None], torch.ones(1, 5, 1, 1)
    for turn in range(20):
        decision, costs = learner.act(one), torch.full((1, 5, 1), 1.0 if turn % 2 else 0.25)
        if apart:
            learner.observe(decision, consumption=costs)
            learner.learn()
        learner.observe(decision, rewards * (1 - turn % 2), None if apart else costs)
        late += [decision] * (turn % 2)
    for decision in late:
        learner.amend(decision, (0 * rewards, costs), (rewards, costs))
        learner.amend(decision, (rewards, costs), (rewards, {0: torch.full((1, 5), 0.25)}))
    learner.refit()
    sums = learner.statistics.by_outcome()
    assert (learner.spent.item(), *sums.cross.flatten().tolist()) == pytest.approx((62.5, 70, 25))
    assert sums.count.unique().tolist() == [100]
    assert learner.estimator().expected(one)[0, 0, 0].tolist() == pytest.approx([0.7, 0.25], abs=0.04)


def test_an_amendment_is_refused_whole_and_never_frees_budget():
    learner = tb.Learner(tb.Problem(1, 1, 100, budget=10))
    decision, reported = learner.act(torch.ones(1, 1, 1, 1)), ([[0.0]], [[[0.5]]])
    with pytest.raises(tb.InputError, match="every outcome"):
        learner.amend(decision, reported, reported)
    learner.observe(decision, *reported)
    for after, complaint in [([[1.0]], "tuple"), (([[1.0]], None), "all of the"), (([[1.0]], [[[-1.0]]]), "negative")]:
        with pytest.raises(tb.InputError, match=complaint):
            learner.amend(decision, reported, after)
    learner = tb.Learner.restore(learner.snapshot())
    learner.revise(learner.problem, new_period=True)
    learner.amend(decision, reported, lower := ([[0.0]], [[[0.25]]]))
    assert (learner.spent.item(), learner.statistics.cross.flatten().tolist()) == (0, [0, 0.25])
    learner.amend(decision, lower, ([[1.0]], [[[0.75]]]))
    assert (learner.spent.item(), learner.statistics.cross.flatten().tolist()) == (0.5, [1, 0.75])


def test_a_memory_that_weighs_plays_its_own_way_refuses_an_amendment():
    class Halving(tb.memories.Sums):
        def add(self, feedback):
            super().add(feedback)
            self.moments.mul_(0.5)

    learner = tb.Learner(tb.Problem(1, 1, 100), memory=Halving())
    learner.observe(decision := learner.act(torch.ones(1, 1, 1, 1)), [[4.0]])
    with pytest.raises(tb.InputError, match="Halving cannot amend"):
        learner.amend(decision, ([[4.0]], None), ([[0.0]], None))
    assert learner.statistics.cross.item() == 2


@pytest.mark.parametrize("factor", [-1, 30])
def test_impossible_costs_give_no_result(factor):
    class Faulty(Synthetic):
        def outcomes(self, round, arms, contexts):
            outcomes, expected = super().outcomes(round, arms, contexts)
            return outcomes * torch.tensor([1, 1, factor if round == 20 else 1]), expected

    environment = Faulty(3, 1, 2, 2, horizon=40, budget_rate=1).start(2)
    with pytest.raises(tb.InputError, match="below 0, or above 2 times"):
        tb.simulate(tb.baselines.uniform(environment.problem, runs=2), environment, 10)


def test_the_price_in_the_results_is_the_one_that_held():
    """The optimum's own prices are the independent value."""
    settings = {"arms": 6, "clusters": 2, "resources": 1, "horizon": 1000}
    results = tb.experiments.run({"environment": settings, "runs": 3}, progress=False).query("learner == 'default'")
    environment = Synthetic(**settings).start(3)
    means = torch.einsum("rtam,raom->rtao", environment.contexts(0, 1000)[0].double(), environment.coefficients)
    best = knapsack.solve(means, environment.problem.budget / 1000).prices
    assert results["price_0"].tolist() == pytest.approx(best.flatten().tolist(), rel=0.2)
