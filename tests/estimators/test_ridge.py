import torch

import torchbandit as tb
from tests.parts import remembering
from torchbandit.clusterers import Clustering
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.stream import Stream
from torchbandit.estimators import ClusterRidge, WithoutFeatures


def bound(estimator, arms, features, runs=1):
    return estimator.bind(tb.Problem(arms, features, 100, 10), Stream(runs=runs))


def test_one_feature_worked_by_hand():
    statistics = tb.Statistics.from_samples([[0, 1, 2]], [[[1.0], [2], [3]]], [[[1.0, 0], [1, 3], [2, 1]]])
    estimator = bound(ClusterRidge(ridge=1), 3, 1)
    estimator.fit(statistics, Clustering(torch.tensor([[0, 0, -1]]), 1))
    posterior = estimator()
    assert torch.allclose(
        posterior.coefficients[0, :, :, 0], torch.tensor([[3 / 6, 1], [3 / 6, 1], [0.6, 0.3]]).double()
    )
    assert torch.allclose(posterior.inverse_gram.flatten(), torch.tensor([1 / 6, 1 / 10]).double())


def test_updates_match_a_direct_solve_on_nearly_collinear_features():
    torch.manual_seed(0)
    arms, labels = torch.randint(-1, 4, (2, 500)), torch.tensor([[0, 0, 1, 1], [1, 0, 0, 0]])
    contexts = torch.rand(2, 500, 1).double() + 1e-5 * torch.rand(2, 500, 3)
    outcomes = torch.rand(2, 500, 2).double()
    memory, estimator = remembering(tb.Statistics.empty(2, 4, 3, 2)), bound(ClusterRidge(ridge=0.01), 4, 3, runs=2)
    estimator.fit(memory(), Clustering(labels, 2))
    for block in zip(*(part.split([400] + [2] * 20 + [1] * 60, 1) for part in (arms, contexts, outcomes)), strict=True):
        memory.add(Feedback.whole(Plays(*block)))
        estimator.update(memory(), Plays(*block))
    for run in range(2):
        rows = (labels[run, arms[run]] == labels[run, 0]) & (arms[run] >= 0)
        x, y = contexts[run, rows], outcomes[run, rows]
        direct = torch.linalg.solve(x.T @ x + 0.01 * torch.eye(3).double(), x.T @ y)
        assert torch.allclose(estimator().coefficients[run, 0], direct.T, atol=1e-7)


def test_without_features_estimates_each_arms_mean():
    torch.manual_seed(0)
    arms = torch.arange(2000).remainder(2).unsqueeze(0)
    outcomes = torch.stack([0.2 + 0.6 * arms, 1 + arms], -1) + 0.1 * torch.randn(1, 2000, 2)
    estimator = bound(WithoutFeatures(), 2, 3)
    estimator.fit(tb.Statistics.from_samples(arms, torch.rand(1, 2000, 3), outcomes), Clustering(arms[:, :2] * 0, 1))
    mean, deviation = estimator().value(torch.tensor([[1, -0.5]]).double())(torch.rand(1, 2, 2, 3).double())
    assert torch.allclose(mean, torch.tensor([0.2 - 0.5, 0.8 - 1]).double(), atol=0.01)
    assert torch.equal(deviation[:, 0], deviation[:, 1])
