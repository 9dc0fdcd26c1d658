"""K-regressions, and what the classifier-Lasso shares with it."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.clusterers.panels import accuracy, cluster_counts, forced_plays, published_design, summarise
from torchbandit.clusterers import ClassifierLasso, KRegressions
from torchbandit.core.stream import Stream
from torchbandit.environments import Synthetic

both = pytest.mark.parametrize("kind", [KRegressions, ClassifierLasso])
# For what must hold after any number of steps.
both_briefly = pytest.mark.parametrize(
    "kind", [KRegressions, partial(ClassifierLasso, steps=8)], ids=["KRegressions", "ClassifierLasso"]
)


def assert_finite(clustering):
    assert all(value.isfinite().all() for value in vars(clustering).values() if torch.is_tensor(value))


def test_it_ends_where_no_arm_would_move_and_mostly_at_the_best_partition():
    x, y, _ = forced_plays(10, seed=1, arms=8, plays=12, clusters=2, features=2, resources=1)
    found = KRegressions(2, on="reward")(summarise(x, y)).labels.numpy()

    x, y = x.numpy(), y[..., 0].numpy()

    def misfits(run, labels):
        """[arms, clusters]."""
        groups = [labels == cluster for cluster in range(labels.max() + 1)]
        centres = [np.linalg.lstsq(x[run, group].reshape(-1, 2), y[run, group].ravel(), None)[0] for group in groups]
        return np.stack([np.square(y[run] - x[run] @ centre).sum(1) for centre in centres], 1)

    partitions, at_best = [np.array([0, *rest]) for rest in itertools.product([0, 1], repeat=7)], 0
    for run in range(10):
        assert (misfits(run, found[run]).argmin(1) == found[run]).all()
        best = min(partitions, key=lambda labels: misfits(run, labels)[range(8), labels].sum())
        at_best += (best == found[run]).all()
    assert at_best >= 8  # it is a local search


@both_briefly
def test_on_picks_the_outcomes(kind):
    x = torch.rand(1, 8, 30, 2, generator=torch.Generator().manual_seed(0)).double()
    bits = torch.tensor([[arm >> bit & 1 for bit in range(3)] for arm in range(8)])
    statistics = summarise(x, x[..., :1] * bits.unsqueeze(1) + x[..., 1:] + 0.01 * (1e3 * x[..., :1]).sin())
    for column, on in enumerate(["reward", 0, 1]):
        assert kind(2, on)(statistics).labels[0].tolist() == bits[:, column].tolist()
    assert kind(8, "all")(statistics).labels[0].tolist() == list(range(8))


@both
def test_the_criterion_finds_each_runs_number_of_clusters(kind):
    panels = [forced_plays(3, seed=2, clusters=clusters) for clusters in (1, 2, 4, 6)]
    x, y, truth = map(torch.cat, zip(*panels, strict=True))
    labels = kind()(summarise(x, y)).labels
    assert cluster_counts(labels).tolist() == [1] * 3 + [2] * 3 + [4] * 3 + [6] * 3
    assert accuracy(labels, truth).min() > 0.95
    assert cluster_counts(kind(max_clusters=3)(summarise(x, y)).labels).max() == 3
    assert (cluster_counts(kind()(summarise(*published_design(10, 100, 25, seed=2)[:2])).labels) == 3).all()


@both
@pytest.mark.parametrize(("clusters", "plays"), [(4, 20), (None, 20), (4, 3), (None, 1)])
def test_no_unit_changes_a_label(kind, clusters, plays):
    x, y, _ = forced_plays(6, seed=3, arms=30, plays=plays)
    rescaled = summarise(x * x.new_tensor([1e-30, 3, 1, 7e40, 0.1]), y * y.new_tensor([100, 1e-20, 1e30, 0.3]))
    assert torch.equal(kind(clusters)(rescaled).labels, kind(clusters)(summarise(x, y)).labels)


@both_briefly
def test_a_run_does_not_depend_on_the_others(kind):
    x, y, _ = forced_plays(4, seed=4, arms=30, plays=4)
    problem = tb.Problem(30, 5, 100, [1.0] * 3)
    together = kind().bind(problem, Stream(7, 4))(summarise(x, y)).labels
    for run in range(4):
        alone = kind().bind(problem, Stream(7, 1, first_run=run))(summarise(x[run, None], y[run, None]))
        assert torch.equal(alone.labels[0], together[run])


@both
def test_very_uneven_counts(kind):
    x, y, truth = forced_plays(4, seed=5, arms=40, plays=1000, features=5)
    plays = torch.tensor([0, 2, 1000, 15, 30] * 8)
    arms = torch.where(torch.arange(1000) < plays[:, None], torch.arange(40)[:, None], -1).flatten().expand(4, -1)
    result = kind(4)(tb.Statistics.from_samples(arms, x.flatten(1, 2), y.flatten(1, 2)))
    assert_finite(result)
    assert torch.equal(result.labels == -1, (plays == 0).expand(4, -1))
    assert accuracy(result.labels[:, plays > 2], truth[:, plays > 2]).min() == 1
    assert accuracy(result.labels[:, plays > 0], truth[:, plays > 0]).mean() > 0.9


AWKWARD = {
    "constant feature": lambda x, y: (torch.cat([x, torch.full_like(x[..., :1], 7)], -1), y),
    "zero feature": lambda x, y: (torch.cat([x, 0 * x[..., :1]], -1), y),
    "duplicated features": lambda x, y: (torch.cat([x, x], -1), y),
    "huge features": lambda x, y: (x * 1e100, y),
    "a year as a feature": lambda x, y: (torch.cat([x[..., 1:], 2020 + x[..., :1], 1 + 0 * x[..., :1]], -1), y),
    "a zero outcome": lambda x, y: (x, torch.cat([y, 0 * y[..., :1]], -1)),
}


@both
@pytest.mark.parametrize("change", AWKWARD)
def test_awkward_columns_lose_no_arm(kind, change):
    x, y, truth = forced_plays(3, seed=6, arms=30, plays=40)
    result = kind(4)(summarise(*AWKWARD[change](x, y)))
    assert_finite(result)
    assert accuracy(result.labels, truth).min() == 1


@both
def test_outcomes_without_noise(kind):
    x, y, truth = forced_plays(3, seed=6, arms=30, plays=10, noise=0.0)
    result = kind()(summarise(x, y))
    assert_finite(result)
    assert accuracy(result.labels, truth).min() == 1


@both_briefly
@pytest.mark.parametrize("clusters", [None, 1, 5])
def test_too_little_data(kind, clusters):
    x, y, _ = forced_plays(2, seed=7, arms=3, plays=20)
    for statistics, allowed in [
        (tb.Statistics.empty(2, 3, 5, 4), {-1}),
        (summarise(x, 0 * y), {0}),
        (summarise(0 * x, y), {0}),
        (summarise(x[:, :1, :1], y[:, :1, :1]), {0}),
        (summarise(x, y), {0, 1, 2}),
    ]:
        result = kind(clusters)(statistics)
        assert_finite(result)
        assert set(result.labels.flatten().tolist()) <= allowed
        assert result.labels.max() < result.clusters


@both_briefly
def test_it_needs_no_gradients_and_never_reads_from_the_device(kind):
    statistics = summarise(*forced_plays(2, seed=8, arms=12, plays=10)[:2])
    before, labels = statistics.moments.clone(), kind(3)(statistics).labels
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert torch.equal(kind(3)(statistics).labels, labels)
    assert torch.equal(statistics.moments, before)
    brief = {} if kind is KRegressions else {"steps": 1}
    assert kind(max_clusters=2, **brief)(statistics.to("meta")).labels.is_meta


@both_briefly
def test_inside_a_learner_that_is_saved_and_gains_arms(kind, tmp_path):
    environment = Synthetic(arms=12, clusters=2, horizon=400, budget_rate=0.5).start(runs=2, seed=9)
    learner = tb.Learner(environment.problem, runs=2, clusterer=kind(max_clusters=3))
    tb.simulate(learner, environment, block=20)
    assert accuracy(learner.labels, environment.labels).mean() > 0.8
    learner.save(tmp_path / "learner.pt")
    loaded = tb.Learner.load(tmp_path / "learner.pt")
    learner.refit()
    loaded.revise(tb.Problem(15, 5, 400, environment.problem.budget))
    assert torch.equal(loaded.labels[:, :12], learner.labels) and (loaded.labels[:, 12:] == -1).all()


@both
@pytest.mark.parametrize(
    ("name", "value"), [("clusters", 0), ("on", "cost"), ("on", -1), ("on", True), ("max_clusters", 0), ("starts", 1.5)]
)
def test_a_bad_argument_is_named(kind, name, value):
    with pytest.raises(tb.InputError, match=f"^{name} must .* got {value!r}"):
        kind(**{name: value})


@both
def test_a_resource_that_does_not_exist_is_refused_at_once(kind):
    with pytest.raises(tb.InputError, match="on must be below the number of resources, 2, got 2"):
        tb.Learner(tb.Problem(4, 2, 100, [5, 5]), clusterer=kind(on=2))
