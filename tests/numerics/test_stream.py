import pytest
import torch
from scipy import stats

from torchbandit.core.stream import Stream, splitmix


def reference(state, count):
    """SplitMix64 in Python's own integers."""
    for _ in range(count):
        state = word = (state + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        yield word ^ word >> 31


@pytest.mark.parametrize("key", [0, 1234567, -1, -(2**63)])
def test_words_are_splitmix64(key):
    assert [word % 2**64 for word in splitmix(torch.tensor([key]), 3, 5)[0].tolist()] == list(reference(key, 8))[3:]


@pytest.mark.parametrize(("draw", "law"), [("uniform", "uniform"), ("coarse", "uniform"), ("normal", "norm")])
def test_draws_follow_their_law_and_are_uncorrelated(draw, law):
    draws = getattr(Stream(seed=3, runs=2), draw)(20_000, 5).double()
    assert stats.kstest(draws.flatten(), law).pvalue > 0.01
    columns = torch.cat([draws[0, 1:], draws[0, :-1], draws[1, 1:]], -1)
    assert (columns.T.corrcoef() - torch.eye(15)).abs().max() < 0.03


@pytest.mark.parametrize("draw", ["uniform", "coarse", "normal"])
def test_a_draw_depends_on_its_run_and_row_alone(draw):
    whole = getattr(Stream(5, runs=4).child("a"), draw)(10, 3, 3)
    part = getattr(Stream(5, runs=2, first_run=2).child("a"), draw)(4, 3, 3, start=6)
    assert torch.equal(whole[2:, 6:], part)


def test_seeds_and_purposes_differ():
    draws = [stream.uniform(1).item() for stream in (Stream(0), Stream(1), Stream(0).child("a"), Stream(0).child("b"))]
    assert len(set(draws)) == 4
