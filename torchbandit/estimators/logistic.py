"""Logistic regression for each arm, pooled by cluster."""

import math

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks
from torchbandit.core.belief import Belief, Prediction
from torchbandit.core.feedback import Feedback
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError
from torchbandit.estimators.samples import FromSamples, Rows, Samples
from torchbandit.hierarchy.gaussian import Evidence, Prior
from torchbandit.hierarchy.pooling import Pooled, Scatter, pool
from torchbandit.numerics.linalg import apply, dot, outer, ratio

# Prior variances of the log odds, which the slopes share among them and the intercept has to itself.
_GRAND, _BETWEEN, _FIRST_SPREAD = 0.3, 0.5, 10.0
_SPREAD_FREEDOM = 2  # how many degrees of freedom a first variance counts for
_CAUTION = 1.5  # too small a spread gives up an arm for good, and too large a one only explores for longer
_FIRST_NEWTON_STEPS, _NEWTON_STEPS = 8, 3
_CELLS_AT_ONCE = 2**21


class Logistic(FromSamples):
    """For rewards that are 0 or 1, or lie between. An arm's log odds are linear, and near its cluster's.

    How near is learned. It centres and scales the features itself, and adds an intercept. A cost is modelled in the
    same way, as a share of the arm's bound, which is exact for a price that is paid on success.

    Each refit takes Newton steps on the latest plays. Older ones go on counting through the quadratic that
    described them last, so memory is flat. The posterior is Laplace's approximation.

    Args:
        buffer: how many of the latest plays each run keeps.

    Example:
        >>> world = tb.environments.Synthetic(arms=8, horizon=300, distribution="bernoulli").start(runs=2)
        >>> learner = tb.Learner(world.problem, runs=2, estimator=tb.estimators.Logistic())
        >>> tally = tb.simulate(learner, world)
        >>> chances = learner.estimator().expected(torch.full((2, 1, 8, 5), 100.0))  # far outside the data
        >>> bool(((chances >= 0) & (chances <= 1)).all())
        True
    """

    thread_safe, stochastic = True, False

    # All lead with [runs, outputs]. Coefficients are for the standardised features and then a constant.
    precision: Tensor  # with `shift`, the likelihood of all plays
    shift: Tensor
    old_precision: Tensor  # with `old_shift`, that of the plays that have left the buffer
    old_shift: Tensor
    covariance: Tensor
    counts: Tensor  # [runs, outputs, arms]
    sums: Tensor  # the same, of the outcomes
    ceilings: Tensor  # the same, the most that an outcome can be
    spread: Tensor  # [runs, outputs, features + 1], the variances of arms around their centre
    between: Tensor  # the same, of the centres
    dispersion: Tensor  # [runs, outputs], the variance of an outcome over that of a coin with its mean
    memberships: Tensor | None

    def __init__(self, buffer: int = 4096) -> None:
        super().__init__()
        self.buffer = checks.whole("buffer", buffer)

    def setup(self) -> None:
        problem, runs = self.problem, self.stream.runs
        arms, width = (runs, problem.outputs, problem.arms), problem.features + 1
        self.samples = Samples(problem, runs, self.buffer)
        for name, axes in _PER_ARM.items():
            self.register_buffer(name, torch.zeros(*arms, *[width] * axes, dtype=torch.float64))
        self.register_buffer("dispersion", torch.ones(runs, problem.outputs, dtype=torch.float64))
        self.register_buffer("spread", self._shared_out(_FIRST_SPREAD))
        self.register_buffer("between", self._shared_out(_BETWEEN))
        self.register_buffer("memberships", None)
        self._make_room(problem.arms)

    def check_rewards(self, rewards: Tensor) -> None:
        if not rewards.is_meta and (wrong := (rewards < 0) | (rewards > 1)).any():
            raise InputError(f"Logistic needs rewards from 0 to 1, got {rewards[wrong][0].item():g}")

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self.check_rewards(self.samples().outcomes[..., 0])
        self._make_room(statistics.arms)
        self._refit(clustering.memberships_or_shares)

    def _refit(self, memberships: Tensor) -> None:
        rows, first = self.samples(), self.memberships is None
        self._rescale()
        self.memberships = memberships
        if first:
            self.mean = self._usual().expand_as(self.mean).clone()
        for _ in range(_FIRST_NEWTON_STEPS if first else _NEWTON_STEPS):
            latest = self._likelihood(rows)
            self.precision, self.shift = self.old_precision + latest.precision, self.old_shift + latest.shift
            pooled = self._solve()
            self.spread = self._learned(self.spread, pooled.within, _FIRST_SPREAD)
            self.between = self._learned(self.between, pooled.between, _BETWEEN).maximum(self._shared_out(_BETWEEN))
        self._learn_dispersion(rows)

    def forward(self) -> Belief:
        typical = ratio(self.sums.sum(-1), self.counts.sum(-1))
        ceiling = self.ceilings.amax(-1).clamp(min=1e-100)
        noise = (self.dispersion * typical * (ceiling - typical)).clamp(min=0).sqrt().clamp(min=1e-3 * ceiling)
        return Prediction(self._predict, self.counts[:, 0], noise)

    def _predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        columns = self._regressors(contexts).permute(0, 2, 3, 1).unsqueeze(1)  # [runs, 1, arms, features, rounds]
        odds = (self.mean.unsqueeze(-2) @ columns).squeeze(-2)
        # The mean and deviation of the sigmoid of a Gaussian, by the probit approximation.
        flattening = (1 + math.pi / 8 * ((self.covariance @ columns) * columns).sum(-2).clamp(min=0)).rsqrt()
        mean = (odds * flattening).sigmoid()
        deviation = (mean * (1 - mean) * (1 - flattening)).sqrt()
        ceilings = self.ceilings.unsqueeze(-1) * (self.memberships is not None)
        return (mean * ceilings).permute(0, 3, 2, 1), (deviation * ceilings).permute(0, 3, 2, 1)

    def _take(self, statistics: Statistics, feedback: Feedback) -> None:
        for i, rows in enumerate(Rows.of(feedback).split(self.buffer)):
            # A row that leaves the buffer is summed up for good, so no row may leave before a fit has seen it.
            if self.memberships is None and self.samples().arms.shape[1] + rows.arms.shape[1] > self.buffer:
                self._refit(torch.ones_like(self.counts[:, 0]).unsqueeze(-1))
            elif self.memberships is not None and i:
                self._refit(self.memberships)
            self._add(rows)

    def _add(self, rows: Rows) -> None:
        arms, outcomes = rows.arms.clamp(min=0).unsqueeze(1).expand(-1, rows.known.shape[2], -1), rows.outcomes.mT
        if self.problem.resources:
            self._raise_ceilings(self.ceilings.scatter_reduce(2, arms, outcomes, "amax"))
        self.counts.scatter_add_(2, arms, rows.known.mT.double())
        self.sums.scatter_add_(2, arms, outcomes)
        if (leaving := self.samples.add(rows)).arms.shape[1]:
            old = self._likelihood(leaving)
            self.old_precision, self.old_shift = self.old_precision + old.precision, self.old_shift + old.shift
        if self.memberships is not None:
            new = self._likelihood(rows)
            self.precision, self.shift = self.precision + new.precision, self.shift + new.shift
            self._solve()

    def _likelihood(self, rows: Rows) -> Evidence:
        """The quadratic in each arm's coefficients that has the rows' gradient at the present mean."""
        runs, outputs, arms, width = self.mean.shape
        precision, shift = (self.mean.new_zeros(runs, outputs, arms, size) for size in (width**2, width))
        for chunk in rows.split(max(1, _CELLS_AT_ONCE // (runs * outputs * width**2))):
            regressors, played, odds, shares = self._fitted(chunk)
            chance = odds.sigmoid()
            # A surprise is given more curvature than it has, or Newton's step would overshoot.
            weight = torch.maximum(chance * (1 - chance), (shares - chance).abs() / 4) * chunk.known.mT
            pull = weight * odds + (shares - chance) * chunk.known.mT
            for total, values in (
                (precision, weight.unsqueeze(-1) * outer(regressors).flatten(-2)),
                (shift, pull.unsqueeze(-1) * regressors),
            ):
                total.scatter_add_(2, played.unsqueeze(-1).expand_as(values), values)
        return Evidence(precision.unflatten(-1, (width, width)), shift)

    def _fitted(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The regressors [runs, 1, rows, width], then the arm, the log odds and the outcome [runs, outputs, rows]."""
        regressors, played = self._regressors(rows.contexts).unsqueeze(1), rows.arms.clamp(min=0).unsqueeze(1)
        odds = dot(self.mean.take_along_dim(played.unsqueeze(-1), 2), regressors).squeeze(-1)
        return regressors, played, odds, ratio(rows.outcomes.mT, self.ceilings.take_along_dim(played, 2)).clamp(0, 1)

    def _solve(self) -> Pooled:
        assert self.memberships is not None
        noise_precision = 1 / self.dispersion[..., None, None]
        likelihood = Evidence(self.precision * noise_precision.unsqueeze(-1), self.shift * noise_precision)
        grand = Prior.of(self._usual(), torch.diag_embed(self._shared_out(_GRAND)).unsqueeze(2))
        pooled = pool(likelihood, self.spread, self.between, grand, self.memberships)
        self.mean, self.covariance = pooled.mean, pooled.covariance
        return pooled

    def _usual(self) -> Tensor:
        """No slopes, and the log odds of all plays together: [runs, outputs, 1, width]."""
        share = (ratio(self.sums, self.ceilings).sum(-1) + 0.5) / (self.counts.sum(-1) + 1)
        return torch.nn.functional.pad(share.logit(1e-12)[..., None, None], (self.problem.features, 0))

    def _learned(self, variances: Tensor, scatter: Scatter, first: float) -> Tensor:
        """MacKay's update, with one variance for all slopes and one for the intercept."""
        imagined = _SPREAD_FREEDOM * self._shared_out(first)
        better = (_CAUTION * _tied(scatter.squares) + imagined) / (_tied(scatter.freedom) + _SPREAD_FREEDOM)
        return better.clamp(variances / 2, variances * 2).clamp(1e-6, 25)

    def _learn_dispersion(self, rows: Rows) -> None:
        """Outcomes between 0 and 1 vary less than coins, and so say more."""
        _, _, odds, shares = self._fitted(rows)
        chance, known = odds.sigmoid(), rows.known.mT
        imagined = ratio(shares.sum(-1), known.sum(-1)).square()  # one miss by the outcomes' size keeps it above 0
        seen, of_coins = ((values * known).sum(-1) for values in ((shares - chance).square(), chance * (1 - chance)))
        coins = (shares * (1 - shares)).sum(-1) < 1e-6 * shares.sum(-1)
        dispersion = ratio(seen + imagined, of_coins + imagined, 1.0).clamp(1e-9, 1)
        self.dispersion = dispersion.masked_fill(coins | (imagined == 0), 1)

    def _rescale(self) -> None:
        """Standardise the features anew, and carry the old plays and the mean over."""
        samples, old_origin, old_unit = self.samples, self.samples.origin, self.samples.unit
        samples.rescale()
        forth = _change_of_units(old_origin, old_unit, samples.origin, samples.unit)
        back = _change_of_units(samples.origin, samples.unit, old_origin, old_unit)
        self.old_precision, self.old_shift = forth @ self.old_precision @ forth.mT, apply(forth, self.old_shift)
        self.mean = apply(back.mT, self.mean)

    def _make_room(self, arms: int) -> None:
        for name, axes in _PER_ARM.items():
            values = getattr(self, name)
            setattr(self, name, torch.nn.functional.pad(values, (0, 0) * axes + (0, arms - values.shape[2])))
        declared = torch.nn.functional.pad(self.problem.max_consumption, (1, 0), value=1.0)
        self.ceilings = torch.where(self.sums > 0, self.ceilings, declared.T.to(self.ceilings.device))

    def _raise_ceilings(self, ceilings: Tensor) -> None:
        """After a cost above its bound, restate what was learned as shares of the new ceiling, around the mean cost."""
        old, new = (ratio(self.sums, self.counts * top).clamp(1e-9, 0.99) for top in (self.ceilings, ceilings))
        stretch = ((1 - old) / (1 - new)).unsqueeze(-1)  # new log odds = stretch x old log odds + offset
        offset = torch.nn.functional.pad(
            new.logit()[..., None] - stretch * old.logit()[..., None], (self.problem.features, 0)
        )
        weight = (new * (1 - new) / (old * (1 - old))).unsqueeze(-1)
        for precision, shift in ((self.precision, self.shift), (self.old_precision, self.old_shift)):
            shift.copy_(weight * (stretch * shift + apply(precision, offset)))
            precision.mul_(weight.unsqueeze(-1))
        self.mean, self.ceilings = stretch * self.mean + offset, ceilings

    def _regressors(self, contexts: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.samples.standardised(contexts), (0, 1), value=1.0)

    def _shared_out(self, variance: float) -> Tensor:
        """[runs, outputs, width]."""
        features = self.problem.features
        slopes = torch.full_like(self.dispersion, variance / features).unsqueeze(-1).expand(-1, -1, features)
        return torch.nn.functional.pad(slopes, (0, 1), value=variance)


# The buffers that have an axis of arms, and how many axes of coefficients follow it.
_PER_ARM = {
    **dict.fromkeys(("counts", "sums", "ceilings"), 0),
    **dict.fromkeys(("mean", "shift", "old_shift"), 1),
    **dict.fromkeys(("covariance", "precision", "old_precision"), 2),
}


def _tied(values: Tensor) -> Tensor:
    """[..., width] with the sum over the slopes in each slope's place."""
    return torch.cat([values[..., :-1].sum(-1, keepdim=True).expand_as(values[..., :-1]), values[..., -1:]], -1)


def _change_of_units(origin: Tensor, unit: Tensor, new_origin: Tensor, new_unit: Tensor) -> Tensor:
    """The matrix from regressors in the first origin and unit to those in the second: [runs, 1, 1, width, width]."""
    change = torch.diag_embed(torch.nn.functional.pad(ratio(unit, new_unit), (0, 1), value=1.0))
    change[:, :-1, -1] = ratio(origin - new_origin, new_unit)
    return change[:, None, None]
