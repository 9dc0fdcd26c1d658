"""Recorded propensities against how often each result comes up, over many runs in the same state."""

import random

import numpy as np
import pytest
import torch
from scipy import stats

import torchbandit as tb
from tests.parts import scoring
from torchbandit.choosers import BestArm, EpsilonGreedy, InverseGap
from torchbandit.core.stream import Stream

RUNS = 6000
SCORES = torch.tensor([0.9, 0.5, 0.5, 0.2, -0.3])
CHOOSERS = {"best": BestArm, "epsilon": lambda: EpsilonGreedy(0.4), "gap": lambda: InverseGap(gamma=5)}


class FirstFeature(tb.oracles.Oracle):
    def forward(self, posterior, weights, rounds_left):
        return lambda contexts, round: scoring(self, contexts[..., 0].clone())


def decide(chooser, available, scores=SCORES, budget=100.0, bounds=1.0, **options):
    """One block with a round for each row of `available`."""
    available = torch.tensor(available, dtype=torch.bool).expand(RUNS, -1, -1)
    problem = tb.Problem(5, 1, 1000, budget, bounds)
    parts = {"oracle": FirstFeature(), "chooser": CHOOSERS[chooser](), "pricer": tb.pricers.FixedPrices(0.1)}
    decision = tb.Learner(problem, RUNS, **parts).act(scores.expand_as(available).unsqueeze(-1), available, **options)
    assert (available.gather(2, decision.arms.clamp(min=0).unsqueeze(-1))[..., 0] | (decision.arms < 0)).all()
    return decision


def assert_calibrated(arms, propensities):
    """`arms` and `propensities` are [runs], for runs that were all in one state."""
    total = 0
    for arm in arms.unique():
        recorded = propensities[arms == arm]
        assert recorded.min() == recorded.max()
        assert stats.binomtest(len(recorded), len(arms), min(recorded[0].item(), 1)).pvalue > 1e-4, arm
        total += recorded[0].item()
    assert total == pytest.approx(1)


@pytest.mark.parametrize("chooser", CHOOSERS)
def test_under_masks(chooser):
    masks = [[1, 1, 1, 1, 1], [0, 1, 1, 1, 1], [0, 1, 0, 1, 0], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]]
    decision = decide(chooser, masks)
    for arms, propensities in zip(decision.arms.T, decision.propensities.T, strict=True):
        assert_calibrated(arms, propensities)
    assert len(decision.arms[:, 1].unique()) > 1


@pytest.mark.parametrize("chooser", CHOOSERS)
@pytest.mark.parametrize("per_call", [False, True])
def test_an_arm_that_the_budget_does_not_cover_has_no_chance(chooser, per_call):
    bounds = torch.tensor([[3.0], [1], [1], [1], [1]])
    options = {"max_consumption": bounds} if per_call else {"bounds": bounds}
    decision = decide(chooser, [[1, 1, 1, 0, 1]], budget=2.0, **options)
    assert not (decision.arms == 0).any()
    assert_calibrated(decision.arms[:, 0], decision.propensities[:, 0])


@pytest.mark.parametrize("chooser", CHOOSERS)
def test_a_later_round_of_a_block_counts_what_the_earlier_one_reserved(chooser):
    """Of a budget of 3, arm 1 holds 2. So it fits after arm 2, and after itself it is a no-op."""
    decision = decide(chooser, [[0, 1, 1, 0, 0], [0, 1, 1, 1, 0]], budget=3.0, bounds=[[1], [2], [1], [1], [1]])
    for first, possible in ((1, -1), (2, 1)):
        same = decision.arms[:, 0] == first
        assert_calibrated(decision.arms[same, 1], decision.propensities[same, 1])
        assert set(decision.arms[same, 1].tolist()) & {-1, 1} == {possible}


class DrawsFromTorch(FirstFeature):
    def forward(self, posterior, weights, rounds_left):
        return lambda contexts, round: scoring(self, torch.rand_like(contexts[..., 0]))


class DrawsOnce(FirstFeature):
    def forward(self, posterior, weights, rounds_left):
        draw = self.stream.uniform(1, self.problem.arms)
        return lambda contexts, round: scoring(self, contexts[..., 0] + draw)


@pytest.mark.parametrize("oracle", [tb.oracles.Thompson, DrawsFromTorch, DrawsOnce])
def test_an_oracle_that_draws_makes_them_unknown(oracle):
    learner = tb.Learner(tb.Problem(5, 1, 100), 2, oracle=oracle())
    for _ in range(2):
        assert learner.act(torch.rand(2, 3, 5, 1)).propensities.isnan().all()


OWN_STREAM = Stream(7, 1)
SHARED = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("draw", "known"),
    [
        (lambda own: np.random.rand(), False),
        (lambda own: random.random(), False),
        (lambda own: SHARED.random(), False),
        (lambda own: torch.rand((), generator=own), False),
        (lambda own: np.random.default_rng(3).random(), False),
        (lambda own: OWN_STREAM.uniform(1).item(), False),
        (lambda own: 0.5, True),
    ],
)
def test_a_draw_from_another_generator_is_noticed(draw, known):
    class Drawing(tb.oracles.Oracle):
        def setup(self):
            self.generator = torch.Generator()

        def forward(self, posterior, weights, rounds_left):
            return lambda contexts, round: scoring(self, contexts[..., 0] * draw(self.generator))

    decision = tb.Learner(tb.Problem(5, 1, 100), oracle=Drawing()).act(SCORES.view(1, 1, 5, 1))
    assert decision.propensities.isfinite().item() == known


def test_a_draw_from_a_generator_that_lasts_one_call_is_noticed():
    class Sampling(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            sample = torch.tensor(np.random.default_rng().random(5))
            return lambda contexts, round: scoring(self, contexts[..., 0] * sample)

    assert tb.Learner(tb.Problem(5, 1, 100), oracle=Sampling()).act(SCORES.view(1, 1, 5, 1)).propensities.isnan()


def test_they_are_those_of_the_moment_of_deciding_and_survive_saving():
    learner = tb.Learner(tb.Problem(4, 1, 100, budget=2), chooser=EpsilonGreedy())
    first = learner.act(torch.ones(1, 1, 1, 1))
    learner.observe(learner.act(torch.ones(1, 1, 1, 1)), [[1.0]], [[[1.0]]])
    assert first.propensities.item() == pytest.approx(0.25)
    assert tb.Learner.restore(learner.snapshot()).pending.decisions[0].propensities.item() == pytest.approx(0.25)


def test_a_deployment_gives_its_choices_propensity():
    router = tb.Deployment(["a", "b", "c"])
    assert (router.act(available=["a", "c"]).propensity, router.act(available=[]).propensity) == (0.5, 1)
