from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import torchbandit as tb
from torchbandit.environments import Classification, Synthetic
from torchbandit.estimators import Logistic, Neural
from torchbandit.simulation import Simulation


def network():
    return nn.Sequential(nn.Linear(3, 6), nn.Dropout(), nn.Tanh())


class Recurrent(nn.GRU):
    def __init__(self):
        super().__init__(3, 2)

    def forward(self, rows):
        return super().forward(rows)[0]


def started(estimator, runs=2, first_run=0):
    world = Synthetic(5, 2, 3, 1, horizon=400, dtype="float64").start(runs, first_run=first_run)
    learner = tb.Learner(world.problem, runs, estimator=estimator, first_run=first_run)
    while learner.round < 60:
        Simulation(learner, world, 10).play_block()
    return learner, world


def late_share(**parts):
    """Of right answers in the second half, where the right arm is the sign of a product."""
    contexts = np.random.default_rng(1).uniform(-1, 1, (1000, 2))
    world = Classification(contexts, contexts.prod(1) > 0).start(2)
    simulation = Simulation(learner := tb.Learner(world.problem, 2, **parts), world, 10)
    while learner.round < 500:
        simulation.play_block()
    return tb.simulate(learner, world, 10).reward / 500


def test_it_learns_what_no_linear_model_can():
    assert (late_share(estimator=Neural()) > 0.85).all()
    assert (late_share() < 0.7).all()


def test_no_arm_is_expected_to_do_worse_or_better_than_any_play_did():
    contexts = torch.linspace(0, 1, 50).view(1, 50, 1)
    learner = tb.Learner(tb.Problem(1, 1, 100), estimator=Neural(nn.Identity()))
    learner.warm_start(tb.Statistics.from_samples(torch.zeros(1, 50).long(), contexts, 2 + contexts))
    probes = torch.tensor([-9, 0.25, 9]).view(1, 3, 1, 1)
    assert learner.estimator().expected(probes).flatten().tolist() == pytest.approx([2, 2.25, 3], abs=0.02)


def test_a_users_network_keeps_the_contract_and_stays_untouched():
    own = network()
    before = own[0].weight.clone()
    tb.testing.check_part(Neural(own, steps=2))
    assert own.training
    assert torch.equal(own[0].weight, before)


def test_first_weights_depend_on_the_seed_and_the_run_alone():
    def weights(runs, first_run, seed=0):
        learner = tb.Learner(tb.Problem(2, 3, 10), runs, seed, first_run=first_run, estimator=Neural(network()))
        return learner.estimator.networks.weights()[0]

    assert torch.equal(weights(3, 0)[2], weights(1, 2)[0])
    assert not torch.equal(*weights(2, 0))
    assert not torch.equal(weights(1, 0), weights(1, 0, seed=1))


def test_a_frozen_network_is_a_fixed_feature_map():
    own = network().requires_grad_(False)
    estimator = started(Neural(own))[0].estimator
    contexts = torch.rand(2, 4, 1, 3).double()
    assert torch.allclose(estimator().regressors(contexts)[..., :-1], own.double().eval()(contexts))


def test_without_a_reset_training_starts_from_the_given_weights():
    own = network()
    learner = tb.Learner(tb.Problem(2, 3, 10), 2, estimator=Neural(own, reset=False))
    assert torch.equal(learner.estimator.networks.weights()[0], own[0].weight.double().expand(2, -1, -1))


@pytest.mark.parametrize("kind", [Neural, Logistic])
def test_an_added_arm_is_scored_learned_and_saved(kind):
    learner, world = started(kind(buffer=20))
    learner.revise(replace(world.problem, arms=6, max_consumption=1.0))
    only_new = (torch.arange(6) == 5).expand(2, 15, 6)
    decision = learner.act(torch.rand(2, 15, 6, 3), only_new)
    learner.observe(decision, torch.ones(2, 15), torch.zeros(2, 15, 1))
    contexts, loaded = torch.rand(2, 3, 6, 3), tb.Learner.restore(learner.snapshot())
    assert torch.equal(loaded.act(contexts).scores, learner.act(contexts).scores)
    assert learner.estimator().plays[:, 5].tolist() == (decision.arms == 5).sum(1).tolist() != [0, 0]
    assert learner.estimator.samples().arms.shape == (2, 20)
    for each in (learner, loaded):
        each.refit()
    assert torch.equal(loaded.act(contexts).scores, learner.act(contexts).scores)


@pytest.mark.parametrize(
    ("own", "complaint"),
    [
        (nn.Linear(4, 2), r"must map \[rows, features=3\]"),
        (torch.tanh, "must be a torch.nn.Module"),
        (nn.Sequential(*[nn.Linear(3, 3)] * 2), "in two places"),
        (nn.LazyLinear(3), "lazy layer"),
        (Recurrent(), "vmap cannot run"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(own, complaint):
    with pytest.raises(tb.InputError, match=complaint):
        started(Neural(own))
