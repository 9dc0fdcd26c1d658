"""A `state_dict` holds no recipe, so one that was saved under earlier defaults must bring their parts back."""

from pathlib import Path

import pytest
import torch

import torchbandit as tb
from torchbandit.io import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_old_state_loads_into_a_learner_with_no_parts_given(version):
    path = FIXTURES / version / "learner_default.pt"
    saved, whole = storage.read(path, "learner", 2), tb.Learner.load(path)
    for state in (saved["state"], whole.state_dict()):
        learner = tb.Learner(whole.problem, whole.runs)
        learner.load_state_dict(state)
        assert type(learner.estimator) is tb.estimators.ShrunkToCluster
        contexts = torch.rand(whole.runs, 5, whole.problem.arms, whole.problem.features)
        assert torch.equal(learner.act(contexts).scores, tb.Learner.load(path).act(contexts).scores)


def test_a_part_that_was_given_is_not_replaced():
    old = tb.Learner.load(FIXTURES / "v2/learner_default.pt")
    with pytest.raises(RuntimeError, match="estimator"):
        tb.Learner(old.problem, old.runs, estimator=tb.estimators.Hierarchical()).load_state_dict(old.state_dict())
