"""The default estimator."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks, graphs
from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Correction, Feedback
from torchbandit.core.posterior import Posterior
from torchbandit.core.problem import Problem
from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.estimators.hierarchical import moments
from torchbandit.estimators.hierarchical.arms import ArmPosteriors
from torchbandit.estimators.hierarchical.basis import Basis
from torchbandit.estimators.hierarchical.belief import Linked
from torchbandit.estimators.hierarchical.changes import ChangeDetector
from torchbandit.estimators.hierarchical.links import Links
from torchbandit.estimators.hierarchical.recent import Recent, counts
from torchbandit.estimators.samples import Rows
from torchbandit.numerics.linalg import ratio
from torchbandit.numerics.sequences import as_float

_ROWS_AT_ONCE = 2**14
_ROUNDING = 1e-6  # of a play
_JUMP_VARIANCE = 8.0  # a jump is rare and large, so its variance understates what a try could gain


class Hierarchical(Estimator):
    """Arms lie around their cluster's centre, and centres around that of all arms, by amounts that are learned.

    It needs no preparation of the data. It learns an origin, a unit and clip bounds for each feature and outcome, cuts
    many features to a few, adds an intercept, and models costs that differ by factors through their logarithm.
    It watches each arm for a change of level. The clusterer is shown the plays in those units.

    Args:
        buffer: how many plays it keeps whole, shared evenly among the arms. The others are kept as sums.
        relevance: how freely it learns which features set the arms apart (automatic relevance determination). At 0
            all features get a like spread, so none is given up on a few plays. `evaluate` uses 1.
    """

    capturable, thread_safe, stochastic = True, True, False

    def __init__(self, buffer: int = 4096, relevance: float = 0.0) -> None:
        super().__init__()
        self.buffer, self.relevance = checks.whole("buffer", buffer), checks.number("relevance", relevance, 0, 100)

    def setup(self) -> None:
        problem, runs = self.problem, self.stream.runs
        self.basis, self.links = Basis(problem, runs), Links(problem, runs)
        self.recent, self.changes = Recent(problem, runs, self.buffer), ChangeDetector(problem, runs)
        self.hierarchy = ArmPosteriors(runs, problem.outputs, problem.arms, self.basis.width, self.relevance)
        self.fitted = False

    def revise(self, problem: Problem) -> None:
        added = problem.arms - self.problem.arms
        self.links.revise(self.problem, problem)
        self.changes.grow(added)
        self.hierarchy.grow(added)
        super().revise(problem)

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        super().on_feedback(statistics, feedback)
        rows, time = Rows.of(feedback), as_float(statistics.rounds, self.stream.device)
        self.recent.add(rows, time, self.problem.arms, are_summed=self.fitted)
        if not self.fitted:
            return
        hierarchy, points, rounds = self.hierarchy, self._points(rows), rows.arms.shape[1]
        mean, variance = hierarchy.predict_plays(rows.arms, points.features)
        # A good arm's clicks vary more than most. And what surprises the model in a log that is large beside its own
        # plays shows its ignorance, not a change.
        weight = hierarchy.normality.sqrt() * (time >= 4 * rounds)
        self.changes.update(time, rows.arms, points.targets - mean, rows.known * weight.unsqueeze(1) / variance)
        moments.add(hierarchy.moments, points)
        hierarchy.catch_up(rounds)

    def correct(self, statistics: Statistics, correction: Correction) -> None:
        self.recent.correct(correction)
        if not self.fitted:
            return
        hierarchy, (before, after) = self.hierarchy, (self._points(Rows.of(each)) for each in correction.as_feedback())
        moments.add(moments.add(hierarchy.moments.neg_(), before).neg_(), after)
        precisions = after.known * (hierarchy.normality.sqrt() / hierarchy.variances.noise).unsqueeze(1)
        self.changes.retract(after.arms, (after.targets - before.targets) * precisions)
        hierarchy.catch_up_on(before.arms)

    def standardised_sums(self, statistics: Statistics) -> OutcomeSums:
        """Learn the units anew, and restate every play in them."""
        if self.basis.is_reduced:  # `eigh` cannot be captured
            self._restate(statistics.by_outcome().count)
        else:
            graphs.replay(self, self._restate, statistics.by_outcome().count)
        return self.hierarchy.sums()

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        if statistics.standardised is None:  # no learner has called
            statistics = replace(statistics, standardised=self.standardised_sums(statistics))
        memberships = clustering.memberships_or_shares
        for _ in range(self.hierarchy.begin(statistics)):
            graphs.replay(self, self.hierarchy.learn_variances, memberships)
        graphs.replay(self, self._estimate, memberships, clustering.labels >= 0)

    def forward(self) -> Belief:
        hierarchy = self.hierarchy
        mean, covariance = hierarchy.mean.clone(), hierarchy.covariance.clone()
        if self.fitted:
            jump, variance, leap = self.changes()
            mean[..., 0] += jump
            covariance[..., 0, 0] += _JUMP_VARIANCE * variance * hierarchy.normality.unsqueeze(-1)
            # An arm that is far behind, as one that was down, could make up any gap in a leap.
            gaps = mean[:, 0, :, 0].amax(-1, keepdim=True) - mean[:, 0, :, 0]
            covariance[:, 0, :, 0, 0] += _JUMP_VARIANCE * leap[:, 0] * (gaps.square() - 1).relu()
        noise = hierarchy.variances.noise.sqrt()
        model = Posterior(mean, covariance, torch.ones_like(noise), hierarchy.plays.clone())
        return Linked(model, noise, self.basis, self.links)

    def _restate(self, remembered: Tensor) -> None:
        """`remembered` [runs, outputs or 1, arms] counts the plays in the learner's memory. It keeps no more."""
        recent, hierarchy, arms = self.recent, self.hierarchy, self.problem.arms
        recent.gather()
        older, changes = self._older(), self.changes.take_changes()
        remembered = remembered.expand_as(changes)
        recent.forget(changes.mT, remembered.mT)
        if older is not None:
            room = remembered - counts(recent(), arms).mT
            older *= (ratio(room, older[..., 0, 0]).clamp(0, 1) * (changes == 0))[..., None, None]

        surplus = recent.thin(arms)
        rows, terms = recent(), (self.links.knees, self.links.origin, self.links.unit)
        before = None if older is None else self._points(rows)
        self.basis.learn(rows.contexts, rows.known.any(-1, keepdim=True))
        self.links.learn(rows)
        points = self._points(rows)
        if older is None or before is None:
            older = torch.zeros_like(hierarchy.moments)
        else:
            older = moments.translated(older, before, points, *self.links.change_from(*terms))
        hierarchy.moments = moments.add(older if surplus is None else self._sum_up(older, surplus), points)
        fourth_powers = (points.targets * rows.known).square_().square_()
        hierarchy.kurtosis = ratio(fourth_powers.sum(1), rows.known.sum(1)).clamp(min=3)

    def _older(self) -> Tensor | None:
        """The moments of the plays that are no longer kept whole, or None if there can be none."""
        total, rows = self.hierarchy.moments, self.recent()
        lacks = total[..., 0, 0] - counts(rows, self.problem.arms).mT > _ROUNDING
        if not self.fitted or (lacks.is_cpu and not lacks.any()):
            return None
        return (total - self._sum_up(torch.zeros_like(total), rows)) * lacks[..., None, None]

    def _estimate(self, memberships: Tensor, assigned: Tensor) -> None:
        self.hierarchy.estimate(memberships, assigned)
        if self.problem.resources:
            points = self._points(rows := self.recent())
            expected = self.hierarchy.predict_plays(rows.arms, points.features)[0]
            self.links.learn_residuals(rows, points.targets - expected)
        self.fitted = True

    def _sum_up(self, sums: Tensor, rows: Rows) -> Tensor:
        for some in rows.split(_ROWS_AT_ONCE):
            moments.add(sums, self._points(some))
        return sums

    def _points(self, rows: Rows) -> moments.Points:
        return moments.Points(rows.arms, rows.known, self.basis(rows.contexts), self.links(rows.arms, rows.outcomes))
