"""Each arm's posterior in the default estimator."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.statistics import OutcomeSums
from torchbandit.hierarchy.gaussian import Centres, Prior
from torchbandit.hierarchy.model import Arms, stalest_arms
from torchbandit.hierarchy.standard import BETWEEN, StandardHierarchy, refitted
from torchbandit.kernels.hierarchy import predicted_loop
from torchbandit.numerics.linalg import diagonal

_LONE_SPREAD = 16.0  # times the spread of centres, if every arm has a cluster to itself


class ArmPosteriors(StandardHierarchy):
    """The hierarchy with sums of its own, and the posterior of each arm.

    Attributes:
        moments: [runs, outputs, arms, width + 1, width + 1], of the features and then the target, over all plays.
        between: [runs, outputs, width], the variances of a centre around the grand one.
        learned: the variances' components before the slopes were widened.
        mean, covariance: [runs, outputs, arms, width] and [..., width, width].
        plays: [runs, arms], how many stand behind those two.
    """

    moments: Tensor
    between: Tensor
    learned: Tensor
    mean: Tensor
    covariance: Tensor
    plays: Tensor
    centre_mean: Tensor
    centre_covariance: Tensor
    log_prior: Tensor

    def __init__(self, runs: int, outputs: int, arms: int, width: int, relevance: float) -> None:
        super().__init__(relevance)
        self.start(ones := torch.ones(runs, outputs, dtype=torch.float64), width)
        self.register_buffer("learned", self.variances.components.clone())
        self.register_buffer("between", self.prior_variances(*BETWEEN))
        self.register_buffer("moments", ones.new_zeros(runs, outputs, arms, width + 1, width + 1))
        self.register_buffer("mean", ones.new_zeros(runs, outputs, arms, width))
        self.register_buffer("covariance", ones.new_zeros(runs, outputs, arms, width, width))
        self.register_buffer("plays", ones.new_zeros(runs, arms))
        for name in ("centre_mean", "centre_covariance", "log_prior"):
            self.register_buffer(name, None)

    def sums(self) -> OutcomeSums:
        """A view of `moments`."""
        return _sums(self.moments)._replace(kurtosis=self.kurtosis)

    def grow(self, added: int) -> None:
        """Make room for more arms. They get a posterior at the next fit."""
        for name, later_axes in {"moments": 2, "covariance": 2, "mean": 1, "log_prior": 1, "plays": 0}.items():
            if (values := getattr(self, name)) is not None:
                setattr(self, name, pad(values, (0, 0) * later_axes + (0, added)))

    def learn_variances(self, memberships: Tensor) -> None:
        """One step, given the `memberships` [runs, arms, clusters]."""
        self.variances.components = self.learned
        arms, grand, _, centres = self._centres(memberships)
        self.learn(*self.better_variances(arms)(centres.per_arm(memberships)), grand)
        self.learned = self.variances.components

    def estimate(self, memberships: Tensor, assigned: Tensor) -> None:
        """Every arm's posterior. `assigned` is bool [runs, arms]."""
        # An arm's slopes get more room than the fit found, so that a few misses do not end its play. If many arms
        # have each a cluster of their own, any other may be due one.
        sizes, apart, learned = memberships.sum(1), _apart(memberships), self.learned
        lone = (sizes * (sizes < 1.5)).sum(-1) / sizes.sum(-1).clamp(min=1)
        slopes = learned[..., 1:-1] + _LONE_SPREAD * lone[:, None, None] * apart * self.between[..., 1:]
        self.variances.components = torch.cat([learned[..., :1], slopes, learned[..., -1:]], -1)

        arms, grand, prior, centres = self._centres(memberships)
        decided = (1 - diagonal(centres.covariance) / diagonal(prior)).sum(2) * apart
        squares = (centres.mean - grand.mean).square().sum(2) * (apart > 0)
        self.between = refitted(squares, decided, self.prior_variances(*BETWEEN))
        # The clusterer has seen an assigned arm's plays so far: only later ones may move that arm.
        self.log_prior = memberships.log() - arms.evidence.log_likelihood(*centres.moments) * assigned.unsqueeze(-1)
        self.centre_mean, self.centre_covariance = centres
        self.mean, self.covariance = self.posterior(arms, centres.per_arm(memberships))
        self.plays = self.moments[..., 0, 0].mean(1)

    def catch_up(self, rounds: int) -> None:
        """After `rounds` more plays, place and estimate anew the arms whose plays have grown most."""
        plays = self.moments[..., 0, 0].mean(1)
        runs, stalest = stalest_arms(plays, self.plays, rounds)
        view = self.view(self.settle(_sums(self.moments.gather(2, _along(stalest, self.moments)))))
        centres, log_prior = Centres(self.centre_mean, self.centre_covariance), self.log_prior[runs, stalest]
        memberships = view.evidence.log_likelihood(*centres.moments).add_(log_prior).softmax(-1)
        mean, covariance = self.posterior(view, centres.per_arm(memberships))
        self.mean.scatter_(2, _along(stalest, self.mean), mean)
        self.covariance.scatter_(2, _along(stalest, self.covariance), covariance)
        self.plays.scatter_(1, stalest, plays.gather(1, stalest))

    def catch_up_on(self, arms: Tensor) -> None:
        """The same after plays of `arms` [runs, rounds] were corrected, which adds none."""
        self.plays.scatter_(1, arms.clamp(min=0), 0.0)
        self.catch_up(arms.shape[1])
        self.plays = torch.where(self.plays == 0, self.moments[..., 0, 0].mean(1), self.plays)

    def predict_plays(self, arms: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and about the variance of the targets, [runs, rows, outputs], from features [runs, rows, width]."""
        return _predicted(self.mean, diagonal(self.covariance), self.variances.noise, arms, features)

    def _centres(self, memberships: Tensor) -> tuple[Arms, Centres, Tensor, Centres]:
        """The arms, the grand centre, the prior covariance of a cluster's centre, and the clusters' centres."""
        arms = self.view(self.settle(sums := self.sums()))
        grand = self.grand_centre(sums, arms.evidence)
        prior = grand.covariance + torch.diag_embed(self.between * _apart(memberships)).unsqueeze(2)
        return arms, grand, prior, Prior.of(grand.mean, prior).centres(arms.evidence.pool(memberships))


def _apart(memberships: Tensor) -> Tensor:
    """[runs, 1, 1], 0 for one cluster, which is the grand centre, and near 1 for many."""
    return (1 - 1 / memberships.sum(1).clamp(max=1).sum(-1).clamp(min=1))[:, None, None]


def _sums(moments: Tensor) -> OutcomeSums:
    return OutcomeSums(moments[..., 0, 0], moments[..., :-1, :-1], moments[..., :-1, -1], moments[..., -1, -1])


@predicted_loop
def _predicted(mean: Tensor, diagonals: Tensor, noise: Tensor, arms: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    runs, arms = torch.arange(len(arms), device=arms.device).unsqueeze(1), arms.clamp(min=0)
    features = features.unsqueeze(2)
    variance = (diagonals[runs, :, arms] * features.square()).sum(-1)
    return (mean[runs, :, arms] * features).sum(-1), variance + noise.unsqueeze(1)


def _along(arms: Tensor, values: Tensor) -> Tensor:
    """`arms` [runs, n] as an index for `values` [runs, outputs, arms, ...]."""
    runs, outputs, _, *later = values.shape
    return arms.view(runs, 1, -1, *[1] * len(later)).expand(runs, outputs, -1, *later)
