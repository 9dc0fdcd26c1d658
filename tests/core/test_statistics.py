import pytest
import torch

from tests.parts import remembering
from torchbandit import InputError, Statistics
from torchbandit.core.feedback import Feedback, Plays


def test_moments_worked_by_hand():
    statistics = Statistics.from_samples([[1, 1, -1]], [[[1.0, 2], [3, -4], [9, 9]]], [[[5.0], [6], [float("nan")]]])
    assert statistics.count.tolist() == [[0, 2]]
    assert statistics.gram[0, 1].tolist() == [[10, -10], [-10, 20]]
    assert statistics.cross[0, 1].tolist() == [[23], [-14]]
    assert statistics.squares[0, 1].tolist() == [61]
    assert statistics.magnitudes.tolist() == [[4, 6]]
    assert statistics.rounds == 3


def test_adding_blocks_equals_summarising_at_once():
    torch.manual_seed(0)
    samples = torch.randint(-1, 5, (3, 40)), torch.randn(3, 40, 4), torch.rand(3, 40, 2)
    grown, whole = remembering(Statistics.empty(3, 5, 4, 2)), Statistics.from_samples(*samples)
    for block in zip(*(part.split([1, 9, 30], 1) for part in samples), strict=True):
        grown.add(Feedback.whole(Plays(*block)))
    assert torch.allclose(grown.moments, whole.moments)
    assert torch.allclose(grown.magnitudes, whole.magnitudes)


def test_pooling_leaves_out_unassigned_arms():
    statistics = Statistics.from_samples([[0, 1, 1, 2, 2, 2]], torch.ones(1, 6, 1), torch.ones(1, 6, 1))
    assert statistics.pooled(torch.tensor([[1, -1, 1]]), 2).count.tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("arms", "contexts", "complaint"),
    [
        ([[0.5]], [[[1.0]]], "arms must be integers"),
        ([[-2]], [[[1.0]]], "got -2"),
        ([[0]], [[[float("inf")]]], "contexts must be finite"),
        ([[0]], [[1.0]], r"contexts must have shape .* got \[1, 1\]"),
    ],
)
def test_bad_samples_are_refused(arms, contexts, complaint):
    with pytest.raises(InputError, match=complaint):
        Statistics.from_samples(arms, contexts, [[[1.0]]])
