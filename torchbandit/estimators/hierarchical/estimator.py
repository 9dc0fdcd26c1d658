"""The default estimator."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.estimators.hierarchical import moments
from torchbandit.estimators.hierarchical.basis import Basis
from torchbandit.estimators.hierarchical.belief import Linked
from torchbandit.estimators.hierarchical.links import Links
from torchbandit.estimators.hierarchical.recent import Recent, counts
from torchbandit.estimators.hierarchical.stand_ins import stand_ins
from torchbandit.estimators.hierarchical.watch import Watch
from torchbandit.estimators.samples import Rows
from torchbandit.numerics.hierarchy.standard import StandardHierarchy
from torchbandit.numerics.linalg import ratio
from torchbandit.problem import Problem

_ROWS_AT_ONCE = 2**14
_DOUBT = 8.0  # a jump is rare and large, so its variance understates what a try could gain


class Hierarchical(Estimator):
    """Arms lie around their cluster's centre, and centres around that of all arms, by amounts that are learned.

    It needs no preparation of the data. It learns an origin, a unit and fences for each feature and outcome, cuts
    many features to a few, adds an intercept, and models costs that differ by factors through their logarithm.
    It watches each arm for a change of level. It lends its model to the clusterer, so one fit serves both.

    Args:
        buffer: how many plays it keeps whole, shared evenly among the arms. The others are kept as sums.
    """

    older: Tensor | None  # the moments of the plays that are no longer kept whole
    awaited: Tensor | None  # [runs, arms]

    def __init__(self, buffer: int = 4096) -> None:
        super().__init__()
        self.buffer = checks.whole("buffer", buffer)

    def setup(self) -> None:
        problem, runs = self.problem, self.stream.runs
        self.basis, self.links = Basis(problem, runs), Links(problem, runs)
        self.recent, self.watch = Recent(problem, runs), Watch(problem, runs)
        self.hierarchy = StandardHierarchy(runs, problem.outputs, problem.arms, self.basis.width)
        for name in ("older", "awaited"):
            self.register_buffer(name, None)
        self.fitted = False

    def revise(self, problem: Problem) -> None:
        added = problem.arms - self.problem.arms
        self.links.revise(self.problem, problem)
        self.watch.grow(added)
        self.hierarchy.grow(added)
        self.older = None if self.older is None else pad(self.older, (0, 0, 0, 0, 0, added))
        self.awaited = None if self.awaited is None else pad(self.awaited, (0, added))
        super().revise(problem)

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        if feedback.closed:
            self.update(statistics, feedback.closed)  # for a subclass
        rows = Rows.of(feedback)
        if self.fitted and self.recent.used >= 2 * self.buffer:
            self._sum_up(self.recent.thin(self.buffer, self.problem.arms))
        self.recent.add(rows, statistics.rounds)
        # What surprises the model in a log that is large beside its own plays shows its ignorance, not a change.
        if not self.fitted or (feedback.fit_follows and 4 * len(feedback.fresh) > statistics.rounds):
            return
        points = self._points(rows)
        mean, variance = self.hierarchy.predict_plays(rows.arms, points.features)
        trust = rows.known * self.hierarchy.normality.sqrt().unsqueeze(1)  # a good arm's clicks vary more than most
        self.watch.update(statistics.rounds, rows.arms, points.targets - mean, trust / variance)
        if not feedback.fit_follows:
            moments.add(self.hierarchy.moments, points)
            self.hierarchy.catch_up(rows.arms.shape[1])

    def on_sums(self, statistics: Statistics, logged: Statistics) -> None:
        plays = (each.to(self.stream.device).expand(self.stream.runs, *each.shape[1:]) for each in stand_ins(logged))
        self.recent.add(Rows.of(Feedback.whole(Plays(*plays))), statistics.rounds)

    def on_pending(self, plays: Tensor | None) -> None:
        self.awaited = plays

    def before_fit(self, statistics: Statistics) -> Statistics:
        """Learn the units anew, and restate every play in them."""
        self._forget(statistics)
        surplus = self.recent.thin(self.buffer, self.problem.arms) if self.recent.used > self.buffer else None
        rows, origin, unit = self.recent(), self.links.origin, self.links.unit
        before = None if self.older is None else self._points(rows)
        self.basis.learn(rows.contexts, rows.known.any(-1, keepdim=True))
        self.links.learn(rows)
        points = self._points(rows)
        if self.older is not None and before is not None:
            shift, factor = (origin - self.links.origin) / self.links.unit, unit / self.links.unit
            self.older = moments.translated(self.older, before, points, shift, factor)
        if surplus is not None:
            self._sum_up(surplus)
        kurtosis = ratio((points.targets * rows.known).square_().square_().sum(1), rows.known.sum(1))
        start = torch.zeros_like(self.hierarchy.moments) if self.older is None else self.older.clone()
        self.hierarchy.take(moments.add(start, points), kurtosis, statistics.rounds)
        return replace(statistics, hierarchy=self.hierarchy)

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        if not self.hierarchy.fit_is_due:  # no learner has called
            self.before_fit(statistics)
        self.hierarchy.fit(statistics, clustering.memberships_or_shares, clustering.labels >= 0)
        if self.problem.resources:
            points = self._points(rows := self.recent())
            expected = self.hierarchy.predict_plays(rows.arms, points.features)[0]
            self.links.learn_residuals(rows, points.targets - expected)
        self.fitted = True

    def forward(self) -> Belief:
        hierarchy = self.hierarchy
        mean, covariance, plays = hierarchy.mean.clone(), hierarchy.covariance.clone(), hierarchy.plays.clone()
        if self.fitted:
            jump, doubt, leap = self.watch()
            mean[..., 0] += jump
            covariance[..., 0, 0] += _DOUBT * doubt * hierarchy.normality.unsqueeze(-1)
            # An arm that is far behind, as one that was down, could make up any gap in a leap.
            gaps = mean[:, 0, :, 0].amax(-1, keepdim=True) - mean[:, 0, :, 0]
            covariance[:, 0, :, 0, 0] += _DOUBT * leap[:, 0] * (gaps.square() - 1).relu()
        if self.awaited is not None:  # what they will teach is counted now, or they would all go to one arm
            covariance *= ((plays + 1) / (plays + 1 + self.awaited))[:, None, :, None, None]
            plays += self.awaited
        noise = hierarchy.variances.noise.sqrt()
        return Linked(Posterior(mean, covariance, torch.ones_like(noise), plays), noise, self.basis, self.links)

    def _forget(self, statistics: Statistics) -> None:
        """Drop the plays from before an arm changed, and keep no more of its plays than the learner's memory does."""
        changes = self.watch.take_changes()
        remembered = statistics.by_outcome().count.expand_as(changes)
        self.recent.forget(changes.mT, remembered.mT)
        if self.older is not None:
            room = remembered - counts(self.recent(), remembered.shape[2]).mT
            self.older *= (ratio(room, self.older[..., 0, 0]).clamp(0, 1) * (changes == 0))[..., None, None]

    def _sum_up(self, rows: Rows) -> None:
        self.older = torch.zeros_like(self.hierarchy.moments) if self.older is None else self.older
        for some in rows.split(_ROWS_AT_ONCE):
            moments.add(self.older, self._points(some))

    def _points(self, rows: Rows) -> moments.Points:
        return moments.Points(rows.arms, rows.known, self.basis(rows.contexts), self.links(rows.arms, rows.outcomes))
