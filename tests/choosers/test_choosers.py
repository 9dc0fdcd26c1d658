"""Each chooser's chances, worked by hand."""

import math

import pytest
import torch

import torchbandit as tb
from torchbandit.choosers import BestArm, Chooser, EpsilonGreedy, InverseGap
from torchbandit.core.stream import Stream

OUT = -math.inf


def chances(chooser, scores, no_op_score=0.0, round=0):
    chooser = chooser.bind(tb.Problem(len(scores), 1, 100), Stream())
    given = chooser.choose(torch.tensor([[scores]], dtype=torch.float64), None, no_op_score, round, True)[1].flatten()
    return (given / given.sum().clamp(min=1)).tolist()


@pytest.mark.parametrize(
    ("chooser", "scores", "no_op_score", "expected"),
    [
        (BestArm(), [1, 3, 3, OUT], 0, [0, 1 / 2, 1 / 2, 0]),
        (BestArm(), [-1, -2], 0, [0, 0]),
        (BestArm(), [-1, -2], OUT, [1, 0]),
        (EpsilonGreedy(0.3), [1, 3, 3, OUT], 0, [0.1, 0.45, 0.45, 0]),
        (EpsilonGreedy(0.3), [-1, -2], 0, [0.15, 0.15]),
        (InverseGap(gamma=2), [1, 3, 2, OUT], 0, [1 / 7, 23 / 35, 1 / 5, 0]),
        (InverseGap(gamma=2), [3, 3, 2], 0, [2 / 5, 2 / 5, 1 / 5]),
        (InverseGap(gamma=2), [-1, -2], 0, [1 / 5, 1 / 7]),  # the no-op is a third option, and the best
        (InverseGap(gamma=2), [-1, -2], OUT, [3 / 4, 1 / 4]),
    ],
)
def test_chances(chooser, scores, no_op_score, expected):
    assert chances(chooser, scores, no_op_score) == pytest.approx(expected)


@pytest.mark.parametrize("chooser", [BestArm, EpsilonGreedy, InverseGap])
def test_a_forced_arm_is_sure_and_a_round_with_no_arm_is_a_no_op(chooser):
    assert chances(chooser(), [5, math.inf, 1]) == [0, 1, 0]
    assert chances(chooser(), [OUT, OUT], OUT) == [0, 0]


def test_inverse_gap_grows_greedier_with_the_root_of_the_rounds():
    assert chances(InverseGap(greed=1), [0, 1], round=49)[0] == pytest.approx(1 / (2 + math.sqrt(2 * 50)))


@pytest.mark.slow
def test_inverse_gap_does_not_depend_on_the_rewards_unit():
    def played(unit):
        world = tb.environments.Synthetic(5, resources=0, horizon=200, dtype="float64").start(2)
        learner, arms = tb.Learner(world.problem, 2, chooser=InverseGap()), []
        for round in range(0, 200, 10):
            decision = learner.act(world.contexts(round, 10)[0])
            learner.observe(decision, unit * world.outcomes(round, decision.arms, decision.contexts)[0][..., 0])
            arms.append(decision.arms)
        return torch.cat(arms, 1)

    assert torch.equal(played(1), played(1024))


def test_negative_chances_are_refused_by_name():
    class Negative(Chooser):
        def forward(self, scores, no_op_score, round):
            return -scores

    with pytest.raises(tb.InputError, match="chances from Negative"):
        chances(Negative(), [1, 2])
