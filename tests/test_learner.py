import subprocess
import sys
from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest
import torch
from scipy import stats

import torchbandit as tb
from torchbandit.environments import Synthetic
from torchbandit.simulation import Simulation

NAN = float("nan")


def started(runs=2, rounds=60, **parts):
    environment = Synthetic(8, 2, 3, 2, horizon=400, dtype="float64").start(runs)
    learner = tb.Learner(environment.problem, runs, **parts)
    while learner.round < rounds:
        Simulation(learner, environment, min(10, rounds - learner.round)).play_block()
    return learner, environment


@cache
def _started_once(oracle):
    return started(oracle=oracle())


def copy_of_started(oracle=tb.oracles.CalibratedBound):
    return deepcopy(_started_once(oracle))


def same(left, right):
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(same(left[key], right[key]) for key in left)
    if isinstance(left, list):
        return len(left) == len(right) and all(map(same, left, right))
    return torch.equal(left, right) if isinstance(left, torch.Tensor) else left == right


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])
@pytest.mark.parametrize("columns", [8, 1])
def test_shapes(dtype, columns):
    learner, _ = copy_of_started()
    decision = learner.act(torch.ones(2, 5, columns, 3, dtype=dtype))
    learner.observe(decision, torch.ones(2, 5, dtype=dtype), torch.zeros(2, 5, 2).numpy())
    assert decision.arms.shape == (2, 5)
    assert (learner.labels.shape, learner.prices.shape, learner.spent.shape) == ((2, 8), (2, 2), (2, 2))


def test_only_available_arms_are_played_and_a_no_ops_outcomes_are_ignored():
    learner = tb.Learner(tb.Problem(3, 1, 100, 50))
    available = torch.tensor([[[False, True, False], [False, False, False]]])
    decision = learner.act(torch.ones(1, 2, 1, 1), available)
    learner.observe(decision, [[1, NAN]], [[[0.25], [-7]]])
    assert decision.arms.tolist() == [[1, -1]]
    assert learner.spent.tolist() == [[0.25]]
    assert learner.statistics.count.tolist() == [[0, 1, 0]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_are_broken_evenly_and_from_the_seed(dtype):
    def arms(seed):
        learner = tb.Learner(
            tb.Problem(7, 5, 10_000, 1e4),
            seed=seed,
            clusterer=tb.clusterers.OneCluster(),
            estimator=tb.estimators.ClusterRidge(),
        )
        learner.observe(learner.act(torch.rand(1, 20, 1, 5)), torch.ones(1, 20), torch.zeros(1, 20, 1))
        return learner.act(torch.rand(1, 3500, 1, 5, dtype=dtype)).arms[0]

    assert stats.chisquare(arms(0).bincount()).pvalue > 0.01
    assert torch.equal(arms(0), arms(0))
    assert not torch.equal(arms(0), arms(1))


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda learner, _: learner.act(torch.rand(2, 1, 7, 3)), r"arms=8 or 1, features=3\], got \[2, 1, 7, 3\]"),
        (lambda learner, _: learner.act(torch.rand(2, 0, 8, 3)), "contexts must have shape"),
        (lambda learner, _: learner.act(torch.full((2, 1, 8, 3), NAN)), r"contexts must be finite.* nan at \[0, 0"),
        (lambda learner, _: learner.act("text"), "contexts must be an array"),
        (lambda learner, _: learner.act(torch.rand(2, 1, 8, 3), torch.ones(2, 1, 8)), "available must be boolean"),
        (lambda learner, d: learner.observe(d, torch.rand(2), torch.rand(2, 1, 2)), "rewards must have shape"),
        (lambda learner, d: learner.observe(d, torch.ones(2, 1) / 0, torch.rand(2, 1, 2)), "rewards must be finite"),
        (lambda learner, d: learner.observe(d, torch.rand(2, 1), -torch.ones(2, 1, 2)), "not negative.* got -1"),
        (lambda learner, d: learner.observe(d.arms, torch.rand(2, 1), torch.rand(2, 1, 2)), "what act returned"),
        (lambda learner, d: learner.close(replace(d, round=3)), "round 3 is not pending"),
        (lambda learner, d: learner.close(replace(d, arms=d.arms - 1)), "another learner"),
        (lambda learner, _: learner.revise(replace(learner.problem, budget=[0.1, 0.1])), "already spent or reserved"),
        (lambda learner, _: learner.revise(replace(learner.problem, features=4)), "got features=4"),
        (lambda learner, _: learner.warm_start(tb.Statistics.empty(1, 9, 3, 3)), "9 arms"),
    ],
)
def test_a_refused_call_names_its_cause_and_changes_nothing(call, complaint):
    learner, environment = copy_of_started(tb.oracles.Indifferent)
    decision = learner.act(environment.contexts(0, 1)[0])
    before = deepcopy(learner.snapshot())
    with pytest.raises(tb.InputError, match=complaint):
        call(learner, decision)
    assert same(before, learner.snapshot())


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"budget": [1, 0]}, r"budget .* above 0.*\[1.0, 0.0\]"),
        ({"budget": NAN}, "budget must be finite"),
        ({"budget": []}, "budget must have shape"),
        ({"arms": 2.5}, "arms must be a whole number, got 2.5"),
        ({"horizon": 0}, "horizon must be at least 1, got 0"),
        ({"features": "3"}, "features must be a finite number, got '3'"),
        ({"max_consumption": [1, 1, 1]}, r"max_consumption .* got \[3\]"),
        ({"max_consumption": -1}, "max_consumption must be finite, not negative"),
    ],
)
def test_a_bad_problem_is_refused(change, complaint):
    with pytest.raises(tb.InputError, match=complaint):
        tb.Problem(**{"arms": 3, "features": 2, "horizon": 1e5, "budget": [1, 1]} | change)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"device": "cuda:99"}, "'cuda:99' is not available"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 10**9}, "above the limit"),
        ({"oracle": tb.pricers.Paced()}, "oracle must be an instance of a subclass of Oracle"),
        ({"clusterer": tb.clusterers.GivenClusters([0, 1])}, r"labels must have shape .* got \[1, 2\]"),
    ],
)
def test_a_bad_learner_is_refused(options, complaint):
    with pytest.raises(tb.InputError, match=complaint):
        tb.Learner(tb.Problem(3, 2, 10, 5), **options)


def test_feedback_may_come_in_any_order_but_only_once():
    learner = tb.Learner(tb.Problem(2, 1, 10, 2))
    first, second, third = (learner.act(torch.ones(1, 1, 1, 1)) for _ in range(3))
    assert third.arms.item() == -1  # the first two hold the whole budget
    learner.observe(second, [[1]], [[[0.0]]])
    with pytest.raises(tb.InputError, match="not pending"):
        learner.observe(second, [[1]], [[[0.0]]])
    assert learner.ledger.reserved.item() == 1
    learner.close(first, [[[0.5]]])
    assert (learner.ledger.reserved.item(), learner.spent.item(), learner.statistics.count.sum()) == (0, 0.5, 1)


def test_one_part_can_be_given_to_two_learners():
    clusterer = tb.clusterers.GaussianMixture(max_clusters=3)
    first, second = started(2, clusterer=clusterer)[0], started(3, clusterer=clusterer)[0]
    assert first.clusterer is clusterer
    assert (second.clusterer.max_clusters, len(second.labels), len(clusterer.memberships)) == (3, 3, 2)


def test_casting_the_module_keeps_the_state_exact():
    learner, _ = started()
    before = deepcopy(learner.snapshot())
    assert same(before, learner.half().float().snapshot())


def test_a_warm_start_is_used_from_the_first_round():
    learner = tb.Learner(tb.Problem(3, 1, 100, 100), runs=2)
    arms = torch.arange(300).remainder(3).unsqueeze(0)
    outcomes = torch.stack([(arms == 2).double(), torch.full_like(arms, 0.5, dtype=torch.float64)], -1)
    learner.warm_start(tb.Statistics.from_samples(arms, torch.ones(1, 300, 1), outcomes))
    assert (learner.act(torch.ones(2, 4, 1, 1)).arms == 2).all()
    assert (learner.spent == 0).all()


def test_memory_is_flat_in_rounds():
    def cells(rounds):
        estimator = tb.estimators.Hierarchical(buffer=32)
        learner = started(rounds=rounds, clusterer=tb.clusterers.OneCluster(), estimator=estimator)[0]
        learner.refit()
        return sum(buffer.numel() for buffer in learner.buffers()) + len(learner.pending.decisions)

    assert cells(40) == cells(400)


def test_the_core_imports_no_heavy_library():
    code = "import sys, torchbandit as tb; tb.Learner, tb.paper_learner; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torchbandit.learner" in loaded
    assert not {"lightning", "pandas", "matplotlib", "scipy", "torchbandit.environments"} & set(loaded)


def play_payoffs(learner, payoffs, rounds):
    for _ in range(rounds // 10):
        decision = learner.act(torch.ones(learner.runs, 10, 1, 1))
        learner.observe(decision, payoffs[decision.arms], torch.full((learner.runs, 10, 1), 0.1))


def test_early_losses_do_not_end_play():
    learner = tb.Learner(tb.Problem(10, 1, 4000, 4000), runs=16)
    play_payoffs(learner, torch.tensor([-1.0] * 9 + [1]), 4000)
    assert learner.statistics.count[:, 9].min() > 200


def test_an_idle_start_does_not_delay_learning():
    learner = tb.Learner(tb.Problem(3, 1, 20_000, 20_000))
    for _ in range(10):
        learner.close(learner.act(torch.ones(1, 1000, 1, 1), torch.zeros(1, 1000, 3, dtype=torch.bool)))
    play_payoffs(learner, torch.tensor([0.1, 0.9, 0.1]), 200)
    assert learner.statistics.count[0, 1] > 150


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_whole_costs_are_charged_exactly_whatever_the_rewards_type(dtype):
    learner = tb.Learner(tb.Problem(1, 1, 10, 1e9, 1e8))
    learner.observe(learner.act(torch.ones(1, 1, 1, 1)), torch.ones(1, 1, dtype=dtype), [[[2**24 + 1]]])
    assert learner.spent.item() == 2**24 + 1


@pytest.mark.parametrize("rounds", [3, 80])
def test_a_learner_outlives_inference_mode(rounds):
    with torch.inference_mode():
        learner, environment = started(rounds=rounds)
    plain = started(rounds=rounds)[0]
    assert torch.equal(*(tb.simulate(each, environment, block=20).reward for each in (learner, plain)))


def test_a_revision_that_a_part_refuses_changes_nothing():
    learner, _ = started(estimator=tb.estimators.GivenParameters(torch.rand(1, 8, 3, 3)))
    before = deepcopy(learner.snapshot())
    with pytest.raises(tb.InputError, match="knows 8 arms"):
        learner.revise(tb.Problem(9, 3, 800, [80, 80]), new_period=True)
    assert same(before, learner.snapshot())
    assert learner.clusterer.problem == learner.problem


def test_a_revised_learner_is_restored_with_its_problem():
    learner, _ = started(clusterer=tb.clusterers.GivenClusters([0, 1] * 4), explorer=tb.explorers.SubsetInTurn(4))
    learner.revise(tb.Problem(9, 3, 800, [10, 10]), new_period=True)
    fresh = started(rounds=0, clusterer=learner.clusterer, explorer=learner.explorer)[0]
    fresh.load_state_dict(learner.state_dict())
    for other in (tb.Learner.restore(learner.snapshot()), fresh):
        assert other.problem == other.oracle.problem == learner.problem
        assert same(other.snapshot(), learner.snapshot())


def test_mirror_descent_follows_a_top_up():
    learner, environment = started(pricer=tb.pricers.MirrorDescent())
    learner.revise(replace(learner.problem, budget=[8000, 8000]))
    tb.simulate(learner, environment)
    assert learner.prices.max() < 1e-3


def test_a_clusterer_used_alone_starts_afresh_in_a_learner():
    clusterer = tb.clusterers.GaussianMixture()
    clusterer(tb.Statistics.from_samples([[0, 1]], torch.rand(1, 2, 7), torch.rand(1, 2, 1)))
    assert torch.equal(started(clusterer=clusterer)[0].labels, started()[0].labels)


def test_too_many_soft_memberships_are_refused():
    with pytest.raises(tb.InputError, match="ClusterRidge"):
        tb.Learner(tb.Problem(8000, 1, 10, 5), clusterer=tb.clusterers.OnePerArm()).refit()
