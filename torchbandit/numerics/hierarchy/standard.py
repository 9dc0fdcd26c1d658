"""The hierarchy on features and targets that are centred and scaled already. The first feature is the constant 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.statistics import Statistics
from torchbandit.kernels import Array, kernel
from torchbandit.kernels.lanes import LANES, load, total, zeros
from torchbandit.kernels.rows import index
from torchbandit.numerics.hierarchy.gaussian import Centres, Evidence, Prior
from torchbandit.numerics.hierarchy.model import Hierarchy, stalest_arms, steps_for
from torchbandit.numerics.hierarchy.sample import Sample
from torchbandit.numerics.hierarchy.variances import Priors, Variances
from torchbandit.numerics.linalg import diagonal

# Priors on variances, as shares of a target's. A pair is for the level, and for all the slopes together.
_SHARED, _BETWEEN = (4.0, 0.5), (0.3, 0.3)
_WITHIN = Priors(0.5, 0.05, 0.3, 0.3, 0.6)
_PRIOR_WEIGHT, _TIE_WEIGHT = 2, 3  # in coefficients seen: of those priors, and of all slopes' variance on each one's
_YOUNG_FLOOR = 0.5  # of the noise and the slopes before any play
_LONE_SPREAD = 16.0  # times the spread of centres, if every arm has a cluster to itself
_GAIN_PER_KURTOSIS = 2.0


class StandardHierarchy(Hierarchy):
    """It keeps its own sums, and the posterior of each arm. All arms also share a level and slopes.

    Attributes:
        moments: [runs, outputs, arms, width + 1, width + 1], of the features and then the target.
        shared, between: [runs, outputs, width], the variances of the grand centre, and of a centre around it.
        kurtosis: [runs, outputs], of the targets, and at least 3. It is about 1 / p for clicks at a rate p.
        learned: the variances' components before the slopes were widened.
        mean, covariance: [runs, outputs, arms, width] and [..., width, width].
        plays: [runs, arms], how many stand behind those two.
    """

    moments: Tensor
    shared: Tensor
    between: Tensor
    learned: Tensor
    kurtosis: Tensor
    mean: Tensor
    covariance: Tensor
    plays: Tensor
    centre_mean: Tensor
    centre_covariance: Tensor
    log_prior: Tensor

    def __init__(self, runs: int, outputs: int, arms: int, width: int) -> None:
        super().__init__()
        self.steps_due, self.fit_is_due = 0, False
        self.units.typical = typical = pad(torch.ones(runs, outputs, 1, dtype=torch.float64), (0, width - 1))
        self.variances = Variances(_WITHIN)
        self.variances.start(typical)
        self.register_buffer("kurtosis", typical.new_full((runs, outputs), 3.0))
        self.register_buffer("learned", self.variances.components.clone())
        self.register_buffer("shared", self._variances(*_SHARED))
        self.register_buffer("between", self._variances(*_BETWEEN))
        self.register_buffer("moments", typical.new_zeros(runs, outputs, arms, width + 1, width + 1))
        self.register_buffer("mean", typical.new_zeros(runs, outputs, arms, width))
        self.register_buffer("covariance", typical.new_zeros(runs, outputs, arms, width, width))
        self.register_buffer("plays", typical.new_zeros(runs, arms))
        for name in ("centre_mean", "centre_covariance", "log_prior"):
            self.register_buffer(name, None)

    @property
    def normality(self) -> Tensor:
        """[runs, outputs]: 1 for targets with a Gaussian's tails, and about 3 p for clicks at a rate p."""
        return 3 / self.kurtosis

    def grow(self, added: int) -> None:
        """Make room for more arms. They get a posterior at the next fit."""
        for name, later_axes in {"moments": 2, "covariance": 2, "mean": 1, "log_prior": 1, "plays": 0}.items():
            if (values := getattr(self, name)) is not None:
                setattr(self, name, pad(values, (0, 0) * later_axes + (0, added)))

    def take(self, moments: Tensor, kurtosis: Tensor, rounds: int) -> None:
        """Have new sums. The clusterer then takes the steps that they need, or else `fit` does."""
        self.moments, self.kurtosis, self.variances.components = moments, kurtosis.clamp(min=3), self.learned
        self.steps_due, self.rounds, self.fit_is_due = steps_for(rounds, self.rounds), rounds, True

    def begin(self, statistics: Statistics) -> int:
        steps, self.steps_due = self.steps_due, 0
        return steps

    def settle(self, statistics: Statistics) -> Sample:
        return _sample(self.moments)

    def grand_centre(self, statistics: Statistics, evidence: Evidence) -> Centres:
        total = Evidence(*(value.sum(2, keepdim=True) for value in evidence))
        return Prior.of(torch.zeros_like(total.shift), torch.diag_embed(self.shared).unsqueeze(2)).centres(total)

    def vague_prior(self, mean: Tensor) -> Prior:
        return Prior.of(mean, torch.diag_embed(self._variances(*_BETWEEN)).unsqueeze(2))

    def least_gain(self) -> Tensor | float:
        """A Gaussian likelihood makes too much of a few rare clicks."""
        return super().least_gain() + _GAIN_PER_KURTOSIS * (self.kurtosis - 3).sum(-1)

    def learn(self, noise: Tensor, components: Tensor, grand: Centres) -> None:
        # Until plays outnumber features, noise and slopes explain each other away, and either could fall to 0.
        # Where clicks are rare, it takes many plays to tell as much as one.
        width = self.shared.shape[-1]
        young = width / (width + self.moments[..., 0, 0].sum(-1) * self.normality)
        self.variances.noise = noise.maximum(_YOUNG_FLOOR * young)
        floor = (_YOUNG_FLOOR * young / width).unsqueeze(-1).expand(-1, -1, width)
        self.variances.components = components.maximum(pad(floor, (0, 1)))

        decided = 1 - diagonal(grand.covariance[:, :, 0]) / self.shared
        self.shared = _refitted(grand.mean[:, :, 0].square(), decided, self._variances(*_SHARED))
        self.shared[..., 1:] /= self.shared[..., 1:].sum(-1, keepdim=True).clamp(min=1)  # a target's whole variance

    def fit(self, statistics: Statistics, memberships: Tensor, assigned: Tensor) -> None:
        """Estimate every arm. `memberships` is [runs, arms, clusters], and `assigned` bool [runs, arms]."""
        sizes = memberships.sum(1)
        apart = (1 - 1 / sizes.clamp(max=1).sum(-1).clamp(min=1))[:, None, None]  # one cluster is the grand centre
        for steps_left in range(self.begin(statistics), -1, -1):
            if not steps_left:
                self._widen(sizes, apart)
            arms = self.view(self.settle(statistics))
            grand = self.grand_centre(statistics, arms.evidence)
            prior = grand.covariance + torch.diag_embed(self.between * apart).unsqueeze(2)
            centres = Prior.of(grand.mean, prior).centres(arms.evidence.pool(memberships))
            if steps_left:
                self.learn(*self.better_variances(arms)(centres.per_arm(memberships)), grand)
        decided = (1 - diagonal(centres.covariance) / diagonal(prior)).sum(2) * apart
        squares = (centres.mean - grand.mean).square().sum(2) * (apart > 0)
        self.between = _refitted(squares, decided, self._variances(*_BETWEEN))

        # The clusterer has seen an assigned arm's plays so far: only later ones may move that arm.
        self.log_prior = memberships.log() - arms.evidence.log_likelihood(*centres.moments) * assigned.unsqueeze(-1)
        self.centre_mean, self.centre_covariance = centres
        self.mean, self.covariance = self.posterior(arms, centres.per_arm(memberships))
        self.plays, self.fit_is_due = self.moments[..., 0, 0].mean(1), False

    def catch_up(self, rounds: int) -> None:
        """After `rounds` more plays, place and estimate anew the arms whose plays have grown most."""
        plays = self.moments[..., 0, 0].mean(1)
        runs, stalest = stalest_arms(plays, self.plays, rounds)
        view = self.view(_sample(self.moments.gather(2, _along(stalest, self.moments))))
        centres, log_prior = Centres(self.centre_mean, self.centre_covariance), self.log_prior[runs, stalest]
        memberships = view.evidence.log_likelihood(*centres.moments).add_(log_prior).softmax(-1)
        mean, covariance = self.posterior(view, centres.per_arm(memberships))
        self.mean.scatter_(2, _along(stalest, self.mean), mean)
        self.covariance.scatter_(2, _along(stalest, self.covariance), covariance)
        self.plays.scatter_(1, stalest, plays.gather(1, stalest))

    def predict_plays(self, arms: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and about the variance of the targets, [runs, rows, outputs], from features [runs, rows, width]."""
        return _predicted(self.mean, diagonal(self.covariance), self.variances.noise, arms, features)

    def _widen(self, sizes: Tensor, apart: Tensor) -> None:
        """Allow an arm's slopes more than the fit found, so that a few misses do not end its play.

        If many arms have each a cluster of their own, any other may be due one.
        """
        self.learned = self.variances.components
        lone = (sizes * (sizes < 1.5)).sum(-1) / sizes.sum(-1).clamp(min=1)
        slopes = self.learned[..., 1:-1] + _LONE_SPREAD * lone[:, None, None] * apart * self.between[..., 1:]
        self.variances.components = torch.cat([self.learned[..., :1], slopes, self.learned[..., -1:]], -1)

    def _variances(self, level: float, slopes: float) -> Tensor:
        """[runs, outputs, width]. The features share `slopes`."""
        typical = self.units.typical
        explicable = self.normality.unsqueeze(-1)  # the variance of rare clicks is nearly all noise
        return explicable * (typical * level + (1 - typical) * slopes / (typical.shape[-1] - 1))


@kernel(
    mean="float64[runs, outputs, arms, width]",
    doubts="float64[runs, outputs, arms, width]",
    noise="float64[runs, outputs]",
    arms="view int64[runs, rows]",
    features="float64[runs, rows, width]",
    targets="new float64[runs, rows, outputs]",
    variances="new float64[runs, rows, outputs]",
)
def _predicted_loop(
    first: int,
    last: int,
    mean: Array,
    doubts: Array,
    noise: Array,
    arms: Array,
    features: Array,
    targets: Array,
    variances: Array,
) -> None:
    for run in range(first, last):
        for row in range(arms.shape[1]):
            arm, point = index(arms[run, row], mean.shape[2]), features[run, row]
            for output in range(mean.shape[1]):
                target, doubt = zeros(point), zeros(point)
                for i in range(0, len(point), LANES):
                    some = load(point, (i,))
                    target += load(mean, (run, output, arm, i)) * some
                    doubt += load(doubts, (run, output, arm, i)) * some * some
                targets[run, row, output], variances[run, row, output] = (
                    total(target),
                    total(doubt) + noise[run, output],
                )


@_predicted_loop
def _predicted(mean: Tensor, doubts: Tensor, noise: Tensor, arms: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    runs, arms = torch.arange(len(arms), device=arms.device).unsqueeze(1), arms.clamp(min=0)
    features = features.unsqueeze(2)
    doubt = (doubts[runs, :, arms] * features.square()).sum(-1)
    return (mean[runs, :, arms] * features).sum(-1), doubt + noise.unsqueeze(1)


def _along(arms: Tensor, values: Tensor) -> Tensor:
    """`arms` [runs, n] as an index for `values` [runs, outputs, arms, ...]."""
    runs, outputs, _, *later = values.shape
    return arms.view(runs, 1, -1, *[1] * len(later)).expand(runs, outputs, -1, *later)


def _sample(moments: Tensor) -> Sample:
    plays, gram, cross, squares = (
        moments[..., 0, 0],
        moments[..., :-1, :-1],
        moments[..., :-1, -1],
        moments[..., -1, -1],
    )
    return Sample(plays, gram, cross, squares, torch.zeros_like(plays), torch.ones_like(plays))


def _refitted(squares: Tensor, decided: Tensor, prior: Tensor) -> Tensor:
    """MacKay's update of variances [runs, outputs, width], which holds those of the slopes near one another."""
    decided = decided.clamp(min=0)
    level = (squares[..., :1] + _PRIOR_WEIGHT * prior[..., :1]) / (decided[..., :1] + _PRIOR_WEIGHT)
    squares, decided = squares[..., 1:], decided[..., 1:]
    common = (squares.sum(-1, keepdim=True) + _PRIOR_WEIGHT * prior[..., 1:2]) / (
        decided.sum(-1, keepdim=True) + _PRIOR_WEIGHT
    )
    return torch.cat([level, (squares + _TIE_WEIGHT * common) / (decided + _TIE_WEIGHT)], -1)
