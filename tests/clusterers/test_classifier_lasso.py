"""The classifier-Lasso: its objective, its optimiser and published results."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.clusterers.panels import (
    CLASSO_SAMPLE,
    PUBLISHED,
    accuracy,
    classo_sample,
    forced_plays,
    overlapping,
    published_design,
    summarise,
)
from tests.reference import lasso_objective
from torchbandit.clusterers import ClassifierLasso
from torchbandit.clusterers.lasso_objective import Objective
from torchbandit.clusterers.regressions import Panel


@pytest.mark.parametrize(("units", "periods"), PUBLISHED)
def test_within_a_point_of_the_published_rates(units, periods):
    x, y, truth = published_design(60, units, periods, seed=0)
    labels = ClassifierLasso(3)(summarise(x, y)).labels
    assert 100 * accuracy(labels, truth).mean() >= PUBLISHED[units, periods] - 1


@pytest.mark.parametrize("on", ["reward", "all"])
def test_the_forced_plays_of_base_place_97_per_cent_of_arms(on):
    x, y, truth = forced_plays(32, seed=0)
    assert accuracy(ClassifierLasso(4, on)(summarise(x, y)).labels, truth).mean() >= 0.97


@pytest.mark.skipif(not CLASSO_SAMPLE.exists(), reason="the classo package's sample is not beside the repository")
@pytest.mark.parametrize("options", [{}, {"clusters": 3}, {"clusters": 3, "penalty": 0.579228 / 2}])
def test_agreement_with_the_classo_package(options):
    x, y, stored = classo_sample()
    fit = ClassifierLasso(**options)(summarise(x, y))
    assert round(200 * accuracy(fit.labels, stored).item()) >= 196
    published = [[0.4017, 1.6014], [1.0388, 0.9987], [1.6197, 0.3614]]  # the refit in the package's README
    np.testing.assert_allclose(fit.post_lasso[0, :3, 0].numpy(), published, atol=0.03)


def test_a_given_penalty_gives_the_papers_objective():
    x, y, _ = forced_plays(2, seed=1, arms=12, plays=15, clusters=3)
    fit = ClassifierLasso(3, penalty=0.02)(summarise(x, y))
    assert fit.fused.any() and not fit.fused.all()
    for run in range(2):
        arrays = (part[run].numpy() for part in (x, y, fit.vectors, fit.centres))
        assert fit.objective[run].item() == pytest.approx(lasso_objective(*arrays, 0.02), rel=1e-9)


def test_gradients_match_finite_differences():
    random = torch.Generator().manual_seed(0)
    vectors, centres, nudge_vectors, nudge_centres = (
        torch.randn(2, count, 5, 4, generator=random).double() for count in (6, 3, 6, 3)
    )
    used = torch.tensor([[True, True, True], [True, False, True]])
    objective = Objective(
        Panel.of(summarise(*forced_plays(2, seed=1, arms=6, plays=9)[:2]).by_outcome()), used, centres, 0.1
    )
    by_vector, by_centre, _ = objective.gradients(vectors, centres)
    ahead, behind = (objective(vectors + h * nudge_vectors, centres + h * nudge_centres) for h in (1e-6, -1e-6))
    slope = (by_vector * nudge_vectors).sum((1, 2, 3)) + (by_centre * nudge_centres).sum((1, 2, 3))
    torch.testing.assert_close(slope / 6, (ahead - behind) / 2e-6, rtol=1e-6, atol=0)

    on_a_centre = centres[:, :1].expand_as(vectors)
    by_vector, _, grip = objective.gradients(on_a_centre, centres)
    rise = objective.terms(on_a_centre + 1e-7 * nudge_vectors, centres) - objective.terms(on_a_centre, centres)
    slope = (by_vector * nudge_vectors).sum((2, 3)) + grip * nudge_vectors.flatten(2).norm(dim=2)
    torch.testing.assert_close(slope, rise / 1e-7, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("penalty", [None, 0.3, 1.0])
def test_adam_lowers_the_objective_most_of_the_way(penalty):
    statistics = summarise(*published_design(4, 100, 15, seed=1)[:2])
    start, default, long = (
        ClassifierLasso(3, penalty=penalty, **steps)(statistics).objective
        for steps in ({"steps": 0}, {}, {"steps": 500})
    )
    assert (default < start).all()
    assert (start - default > 0.9 * (start - long)).all()


def test_the_penalty_fuses_arms():
    statistics = summarise(*published_design(4, 100, 25, seed=1)[:2])
    fits = [ClassifierLasso(3, penalty=penalty)(statistics) for penalty in (0.0, 0.1, 0.3, 30.0)]
    shares = [fit.fused.double().mean().item() for fit in fits]
    assert shares[0] == 0 and shares[-1] == 1 and (np.diff(shares) > 0).all()
    for fit in fits:
        own_centres = fit.centres.take_along_dim(fit.labels[..., None, None], 1)
        assert torch.equal((fit.vectors == own_centres).flatten(2).all(2), fit.fused)


def test_no_penalty_leaves_each_arms_least_squares():
    x, y, _ = published_design(2, 100, 25, seed=1)
    fit = ClassifierLasso(3, penalty=0.0)(summarise(x, y))
    torch.testing.assert_close(fit.vectors, torch.linalg.lstsq(x, y).solution.mT, rtol=0, atol=2e-3)


def test_unfused_arms_can_stay_unassigned():
    statistics = summarise(*published_design(4, 100, 15, seed=1)[:2])
    settled, strict = ClassifierLasso(3)(statistics), ClassifierLasso(3, settle=False)(statistics)
    assert (settled.labels >= 0).all() and not strict.fused.all()
    assert torch.equal(strict.labels, torch.where(settled.fused, settled.labels, -1))


def test_the_fit_follows_the_units_of_the_data():
    x, y, _ = forced_plays(3, seed=2)
    per_feature, per_outcome = x.new_tensor([1e-6, 3, 1, 1e9, 0.1]), y.new_tensor([100, 1e-8, 1e5, 0.3])
    plain = ClassifierLasso(4)(summarise(x, y))
    rescaled = ClassifierLasso(4)(summarise(x * per_feature, y * per_outcome))
    assert torch.equal(rescaled.fused, plain.fused)
    torch.testing.assert_close(rescaled.centres * per_feature / per_outcome[:, None], plain.centres, rtol=0, atol=1e-5)
    torch.testing.assert_close(rescaled.objective, plain.objective)


@pytest.mark.parametrize(("penalty", "unit"), [(None, 1.0), (1.0, 1e-20), (1.0, 1e20)])
def test_a_product_of_many_norms_stays_finite(penalty, unit):
    x, y, truth = forced_plays(1, seed=3, arms=100, plays=40, clusters=25)
    fit = ClassifierLasso(25, penalty=penalty)(summarise(x, y * unit))
    assert fit.vectors.isfinite().all() and fit.objective.isfinite().all()
    assert accuracy(fit.labels, truth).item() > 0.9


def gaps(fit):
    return (fit.centres[:, 0] - fit.centres[:, 1]).flatten(1).norm(dim=1)


def test_the_centres_of_groups_that_overlap_stay_apart():
    statistics = summarise(*overlapping(12, seed=0)[:2])
    assert gaps(ClassifierLasso(2, hold_apart=False)(statistics)).min() < 0.1
    for options in ({}, {"penalty": 1.0}, {"start": "arms"}):
        assert gaps(ClassifierLasso(2, **options)(statistics)).min() > 0.25  # half the true gap


def test_post_lasso_is_least_squares_on_each_labels_plays():
    x, y, _ = forced_plays(1, seed=1, arms=12, plays=15, clusters=3)
    fit = ClassifierLasso(3, penalty=0.02, settle=False)(summarise(x, y))
    assert (fit.labels == -1).any()
    for cluster in range(3):
        members = fit.labels[0] == cluster
        pooled = np.linalg.lstsq(x[0, members].flatten(0, 1).numpy(), y[0, members].flatten(0, 1).numpy(), None)[0]
        np.testing.assert_allclose(fit.post_lasso[0, cluster].numpy(), pooled.T, atol=1e-7)


def test_alone_the_penalty_lifts_accuracy_to_the_published_rate():
    x, y, truth = published_design(30, 100, 15, seed=0)
    without, with_penalty = (
        100
        * accuracy(ClassifierLasso(3, penalty=penalty, start="arms", settle="nearest")(summarise(x, y)).labels, truth)
        for penalty in (0.0, None)
    )
    assert with_penalty.mean() > without.mean() + 5
    assert with_penalty.mean() > PUBLISHED[100, 15] - 1.5


def test_given_centres_are_where_it_starts_and_a_first_step_is_the_rate_in_standard_errors():
    """Each arm's 4 plays miss its own slope by 1, and the prior by 0.2 more. One imagined play misses by sqrt(2)."""
    x = torch.ones(1, 2, 4, 1).double()
    statistics = summarise(x, x.new_tensor([[-1, 1, -1, 1], [1, 3, 1, 3]]).view_as(x))
    start, variance = [[[2.5]], [[-0.5]]], (8 + 2 * 4 * 0.2**2 + 2) / 7
    still = ClassifierLasso(start=start, steps=0)(statistics)
    assert still.centres.flatten().tolist() == pytest.approx([2.5, -0.5]) and still.labels.tolist() == [[1, 0]]
    moved = ClassifierLasso(start=start, steps=1, learning_rate=0.4)(statistics)
    step = 0.4 * (variance / 4) ** 0.5
    assert moved.centres.flatten().tolist() == pytest.approx([2.5 - step, -0.5 + step], abs=1e-5)


def test_arms_with_no_plays_or_the_same_plays_seed_no_centre():
    x, y, _ = published_design(1, 10, 15, seed=0)
    plays = torch.tensor([0, 1, 1, 1]).view(1, 4, 1, 1)
    statistics = summarise(x[:, [0, 0, 0, 9]], y[:, [0, 0, 0, 9]])
    fit = ClassifierLasso(3, start="arms", settle="nearest", steps=3)(tb.Statistics(statistics.moments * plays, 2))
    assert fit.labels[0].tolist() in ([-1, 0, 0, 1], [-1, 1, 1, 0])
    assert not fit.centres[0, 2].any() and not fit.post_lasso[0, 2].any()


def test_given_centres_are_saved_with_a_learner_and_must_fit_its_problem():
    problem, start = tb.Problem(4, 2, 100, [5.0]), np.eye(2)[:, None]
    learner = tb.Learner(problem, clusterer=ClassifierLasso(on="reward", start=start))
    assert tb.Learner.restore(learner.snapshot()).clusterer.start[0].tolist() == start.tolist()
    with pytest.raises(tb.InputError, match=r"start must have shape .*outputs=2"):
        tb.Learner(problem, clusterer=ClassifierLasso(start=start))


@pytest.mark.parametrize(
    ("clusters", "start", "message"),
    [(None, "arms", "needs `clusters`"), (3, [[[0]], [[1]]], "clusters=3"), (2, [[[1]], [[1]]], "centres that differ")],
)
def test_a_start_that_cannot_work_is_refused(clusters, start, message):
    with pytest.raises(tb.InputError, match=message):
        ClassifierLasso(clusters, start=start)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("penalty", -1),
        ("penalty", "auto"),
        ("steps", -1),
        ("settle", "no"),
        ("learning_rate", 0),
        ("start", "random"),
        ("hold_apart", 1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(tb.InputError, match=f"^{name} must .* got {value!r}"):
        ClassifierLasso(**{name: value})


def test_a_fit_does_not_import_the_compiler():
    program = (
        "import os, sys, torchbandit as tb;"
        "tb.clusterers.ClassifierLasso(2)(tb.Statistics.empty(1, 3, 2, 2));"
        "os._exit('torch._dynamo' in sys.modules)"  # unloading torch takes half a second
    )
    subprocess.run([sys.executable, "-c", program], check=True)
