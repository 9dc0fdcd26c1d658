import math

import pytest
import torch

import torchbandit as tb
from torchbandit import oracles
from torchbandit.core.stream import Stream
from torchbandit.estimators import Posterior
from torchbandit.numerics import grouped

WEIGHTS = torch.tensor([[1.0, -2.0]]).double()


def one_arm(plays=0):
    """At x = 1: reward 5 +/- 3 and cost 1 +/- 2, so at a price of 2 the value is 3 +/- 5."""
    fields = [[[[5.0]], [[1.0]]]], [[[[[9.0]]], [[[1.0]]]]], [[1.0, 2.0]], [[plays]]
    return Posterior(*(torch.tensor(field).double() for field in fields))


def scores(oracle, posterior, rounds=1, rounds_left=1000):
    oracle = oracle.bind(tb.Problem(1, 1, 1000, 10), Stream())
    outcomes, bonus = oracle(posterior, WEIGHTS, rounds_left)(torch.ones(1, rounds, 1, 1).double(), 0)
    return (outcomes @ WEIGHTS[0] + bonus).flatten()


def test_scores_worked_by_hand():
    assert scores(oracles.Greedy(), one_arm()).item() == pytest.approx(3)
    assert scores(oracles.CalibratedBound(deviations=2), one_arm()).item() == pytest.approx(13)
    radius = 3 * math.sqrt(math.log(20 / 0.05)) + 1
    assert scores(oracles.Ellipsoid(), one_arm(plays=20)).item() == pytest.approx(3 + radius * 3 + 2 * radius * 1)


def test_thompson_draws_from_the_posterior():
    draws = scores(oracles.Thompson(scale=1), one_arm(), rounds=20_000)
    assert (draws.mean(), draws.std()) == pytest.approx((3, 5), abs=0.1)


def test_the_calibrated_bonus_falls_with_plays_and_with_the_rounds_left():
    fresh, played, late = (
        scores(oracles.CalibratedBound(), one_arm(plays), rounds_left=left) - 3
        for plays, left in ((0, 1000), (100, 1000), (0, 1))
    )
    assert fresh > 2 * played > 0
    assert fresh > 2 * late > 0


@pytest.mark.parametrize("cache", [2**17, 50])
@pytest.mark.parametrize(
    ("models", "rounds", "columns"), [(5, 1, 5), (5, 9, 5), (5, 9, 1), (2, 1, 5), (2, 3, 5), (2, 9, 5), (2, 9, 1)]
)
@pytest.mark.parametrize("shapes", [1, 3])
def test_every_scoring_path_matches_the_definition(monkeypatch, cache, models, rounds, columns, shapes):
    monkeypatch.setattr(grouped, "_CACHE_CELLS", cache)
    torch.manual_seed(0)
    root, mean, noise, weights = (
        torch.randn(3, *shape).double() for shape in ((shapes, models, 4, 4), (3, models, 4), (3,), (3,))
    )
    labels, contexts = (
        torch.randint(models, (3, 5)) if models < 5 else None,
        torch.randn(3, rounds, columns, 4).double(),
    )
    ours = Posterior(mean, root @ root.mT, noise.abs(), torch.ones(3, models), labels).value(weights)(contexts)
    for run, round, arm in torch.cartesian_prod(*map(torch.arange, (3, rounds, 5))):
        x, model = contexts[run, round, arm % columns], arm if labels is None else labels[run, arm]
        deviation = (weights[run] * noise[run] * (x @ root[run, :, model]).norm(dim=-1)).norm()
        assert ours[0][run, round, arm].item() == pytest.approx((weights[run] @ mean[run, :, model] @ x).item())
        assert ours[1][run, round, arm].item() == pytest.approx(deviation.item())
