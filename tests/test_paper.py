"""`paper_learner` against transcriptions of the paper."""

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests import reference
from torchbandit.clusterers import ClassifierLasso, GivenClusters
from torchbandit.environments import Synthetic
from torchbandit.oracles import Ellipsoid

RUNS, HORIZON, ARMS, FEATURES, SUBSET, PLAYS = 3, 260, 9, 3, 6, 8
FORCED = SUBSET * PLAYS


def draw_table(resources, seed=0):
    """Contexts [runs, T, K, m] and every arm's outcomes [runs, T, K, 1 + d], for two clusters."""
    random = np.random.default_rng(seed)
    coefficients = 0.9 * random.dirichlet(np.ones(FEATURES), (RUNS, 2, 1 + resources))[:, np.arange(ARMS) % 2]
    contexts = random.random((RUNS, HORIZON, ARMS, FEATURES))
    means = np.einsum("rtam,raom->rtao", contexts, coefficients)
    return contexts, means + np.minimum(means, 0.1) * random.uniform(-1, 1, means.shape)


def small_learner(budget, max_consumption=1.0, **options):
    problem = tb.Problem(ARMS, FEATURES, HORIZON, budget, max_consumption)
    return tb.paper_learner(problem, 2, runs=RUNS, subset_size=SUBSET, forced_plays=PLAYS, **options)


def play(learner, contexts, outcomes, until=HORIZON):
    """Arms [runs, T], prices [runs, T, d] and scores [runs, T, K], deciding one round at a time."""
    trace = []
    for t in range(until):
        decision = learner.act(torch.tensor(contexts[:, t : t + 1]))
        seen = torch.tensor(outcomes[np.arange(RUNS), t, decision.arms[:, 0].numpy()]).unsqueeze(1)
        learner.observe(decision, seen[..., 0], seen[..., 1:])
        trace.append((decision.arms[:, 0], decision.prices, decision.scores[:, 0]))
    return [torch.stack(column, 1).numpy() for column in zip(*trace, strict=True)]


@pytest.mark.parametrize(
    ("resources", "budget", "zeta", "epsilon", "exits"),
    [(1, 70.0, 0.05, 0.0, True), (3, 90.0, 0.2, 0.1, True), (2, 250.0, 0.05, 0.0, False)],
)
def test_decisions_match_the_transcription(resources, budget, zeta, epsilon, exits):
    contexts, outcomes = draw_table(resources)
    learner = small_learner([budget] * resources, zeta=zeta, epsilon=epsilon)
    arms, prices, scores = play(learner, contexts, outcomes)
    for run in range(RUNS):
        forced, labels, z = arms[run, :FORCED].tolist(), learner.labels[run].tolist(), learner.pricer.z[run].item()
        trace = reference.algorithm_1(contexts[run], outcomes[run], forced, labels, z, budget, zeta, epsilon)
        their_arms, their_prices, their_scores = zip(*trace, strict=True)
        end = FORCED + len(trace)
        assert (end < HORIZON) == exits
        assert arms[run, FORCED:].tolist() == [*their_arms, *[-1] * (HORIZON - end)]
        np.testing.assert_allclose(prices[run, FORCED:end], their_prices, rtol=1e-9)
        np.testing.assert_allclose(scores[run, FORCED:end][:, sorted(set(forced))], their_scores, rtol=1e-9)
    assert (learner.spent <= budget).all()


@pytest.mark.parametrize(("resources", "budget"), [(1, 60.0), (3, 90.0), (2, 250.0)])
def test_z_is_that_of_the_lemmas_program(resources, budget):
    contexts, outcomes = draw_table(resources, seed=1)
    learner = small_learner([budget] * resources)
    arms, _, _ = play(learner, contexts, outcomes, until=FORCED)
    for run in range(RUNS):
        z = reference.estimate_of_z(contexts[run], outcomes[run], arms[run].tolist(), learner.labels[run], budget)
        assert learner.pricer.z[run].item() == pytest.approx(z, rel=1e-4)


def test_a_random_subset_is_played_equally_clustered_once_and_kept():
    learner = small_learner([250.0])
    arms, _, _ = play(learner, *draw_table(1))
    subsets = [set(row) for row in arms[:, :FORCED].tolist()]
    assert len({frozenset(subset) for subset in subsets}) > 1
    for run, subset in enumerate(subsets):
        assert np.unique(arms[run, :FORCED], return_counts=True)[1].tolist() == [PLAYS] * SUBSET
        assert set(arms[run].tolist()) == subset == set(np.flatnonzero(learner.labels[run] >= 0))
    early = small_learner([250.0])
    play(early, *draw_table(1), until=FORCED)
    assert torch.equal(early.labels, learner.labels)


def test_a_resources_unit_changes_no_decision():
    contexts, outcomes = draw_table(2)
    arms, prices, _ = play(small_learner([90.0, 90.0]), contexts, outcomes)
    in_cents = play(small_learner([90.0, 9000.0], [1.0, 100.0]), contexts, outcomes * [1, 1, 100])
    assert (in_cents[0] == arms).all()
    np.testing.assert_allclose(in_cents[1] * [1, 100], prices, rtol=1e-6)


@pytest.mark.parametrize(
    ("arms", "options", "size", "plays"),
    [
        (100, {}, 54, 54),  # (20,000^0.25 + ln 4) / 0.25 = 53.1
        (40, {}, 40, 40),
        (100, {"min_share": 0.1, "delta": 0.1}, 41, 41),  # (2.69 + 1.39) / 0.1 = 40.8
        (100, {"subset_size": 12, "forced_plays": 5}, 12, 5),
    ],
)
def test_subset_size_and_forced_plays(arms, options, size, plays):
    explorer = tb.paper_learner(tb.Problem(arms, 5, 20_000, [4000] * 3), clusters=4, **options).explorer
    assert (explorer.candidates().shape[1], explorer.forced_rounds) == (size, size * plays)


def coverage(oracle):
    """The shares of runs in which, after every block: each ellipsoid held the truth; each score was optimistic."""
    runs = 100
    environment = Synthetic(8, 2, 3, 2, horizon=600, budget_rate=0.9, distribution="bernoulli").start(runs, seed=3)
    parts = {"clusterer": GivenClusters(environment.labels), "oracle": oracle}
    learner = tb.paper_learner(environment.problem, 2, runs=runs, subset_size=8, forced_plays=5, **parts)
    truth, covered, optimistic = environment.coefficients, [], []
    for start in range(0, 600, 20):
        contexts, _ = environment.contexts(start, 20)
        decision = learner.act(contexts)
        if start >= 40:
            posterior = learner.estimator()
            miss = posterior.coefficients - truth
            gram = posterior.per_arm(posterior.inverse_gram[:, 0]).inverse()
            radius = posterior.per_arm(learner.oracle.radius(posterior.plays))
            covered.append((((miss @ gram) * miss).sum(-1).sqrt() <= radius).flatten(1).all(1))
            means = torch.einsum("rtam,raom->rtao", contexts.double(), truth)
            worth = means[..., 0] - (means[..., 1:] * decision.prices[:, None, None]).sum(-1)
            optimistic.append((decision.scores >= worth).flatten(1).all(1))
        outcomes, _ = environment.outcomes(start, decision.arms, decision.contexts)
        learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
    return [torch.stack(checks).all(0).double().mean() for checks in (covered, optimistic)]


def test_the_ellipsoids_cover_the_truth():
    assert min(coverage(Ellipsoid(zeta=0.05))) >= 0.95


def test_ellipsoids_a_twentieth_as_wide_do_not():
    assert max(coverage(Ellipsoid(zeta=0.05, scale=0.05))) < 0.95


def test_arms_that_the_lasso_leaves_out_stay_playable():
    learner = small_learner([250.0], clusterer=ClassifierLasso(2, "reward", penalty=0.0, settle=False))
    arms, _, _ = play(learner, *draw_table(1))
    assert (learner.labels == -1).all() and (arms >= 0).all()


@pytest.mark.parametrize(
    ("horizon", "budget", "bound"), [(20_000, 2916, 1.0), (20_000, 4000, 2.0), (2916, 1e6, 1.0), (20_000, 100, 1.0)]
)
def test_a_problem_too_small_for_the_forced_plays_is_refused(horizon, budget, bound):
    problem = tb.Problem(100, 5, horizon, [1e7, budget], bound)
    with pytest.raises(tb.InputError, match=r"54 arms x 54 forced plays need .* above 2916") as error:
        tb.paper_learner(problem, 4, subset_size=54)
    advised = int(str(error.value).split()[-2])
    tb.paper_learner(problem, 4, subset_size=advised)
    with pytest.raises(tb.InputError):
        tb.paper_learner(problem, 4, subset_size=advised + 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("clusters", 0),
        ("clusters", None),
        ("min_share", 0),
        ("min_share", 1.5),
        ("delta", 0.7),
        ("subset_size", 2.5),
        ("forced_plays", 0),
        ("zeta", 0),
        ("epsilon", float("nan")),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(tb.InputError, match=f"^{name} must .* got {value}"):
        tb.paper_learner(tb.Problem(100, 5, 20_000, [4000]), **{"clusters": 4, name: value})
