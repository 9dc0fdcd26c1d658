"""Compiling the kernels before the first request, which would otherwise wait for them."""

from functools import cache

import torch

from torchbandit.learner import Learner
from torchbandit.problem import Problem


@cache
def warm_up() -> None:
    """A kernel is compiled for dtypes and not for sizes, so a tiny learner meets all that the default needs."""
    learner = Learner(Problem(arms=2, features=2, horizon=100, budget=50.0))
    for round in range(10):
        contexts = torch.tensor([[[[1.0, round]]]], dtype=torch.float64)
        decision = learner.act(contexts, [[[True, True]]] if round % 2 else None)
        learner.observe(decision, decision.propensities, contexts[..., 0] / 2)
