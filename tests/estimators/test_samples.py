"""What a bounded buffer of plays must not lose."""

import pytest
import torch

import torchbandit as tb
from torchbandit.estimators import Logistic, Neural

PROBES = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1)
TRUTH = pytest.approx([0.9, 0.1, 0.1, 0.9], abs=0.12)


def warm(estimator, rows, order=lambda arms, kinds: torch.zeros_like(arms)):
    """After a log in which the arm that matches a 0/1 feature succeeds nine times in ten, and the other once."""
    generator = torch.Generator().manual_seed(0)
    arms, kinds = torch.randint(2, (2, rows), generator=generator)
    rewards = torch.rand(rows, generator=generator) < torch.where(arms == kinds, 0.9, 0.1)
    places = order(arms, kinds).argsort(stable=True).unsqueeze(0)
    learner = tb.Learner(tb.Problem(2, 1, 10_000), estimator=estimator)
    learner.warm_start(tb.Statistics.from_samples(arms[places], kinds[places, None], rewards[places, None]))
    return learner


def expected(learner):
    return learner.estimator().expected(PROBES).flatten().tolist()


@pytest.mark.parametrize("kind", [Logistic, Neural])
def test_no_ops_push_out_no_play(kind):
    learner = warm(kind(buffer=400), 400)
    for _ in range(5):
        learner.observe(learner.act(torch.ones(1, 100, 1, 1), torch.zeros(1, 100, 2).bool()), torch.zeros(1, 100))
    learner.refit()
    assert expected(learner) == TRUTH


@pytest.mark.parametrize("kind", [Logistic, Neural])
@pytest.mark.parametrize("order", [lambda arms, kinds: arms, lambda arms, kinds: kinds], ids=["arm", "feature"])
def test_a_long_log_may_be_sorted(kind, order):
    assert expected(warm(kind(buffer=400), 2000, order)) == TRUTH
