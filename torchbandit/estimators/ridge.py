"""One ridge regression per cluster."""

import torch
from torch import Tensor

from torchbandit import checks
from torchbandit.clusterers.base import Clustering
from torchbandit.estimators.base import Estimator
from torchbandit.posterior import Posterior
from torchbandit.statistics import Statistics

_JITTER = 1e-13  # of each diagonal entry: keeps a huge, collinear Gram matrix positive definite


class ClusterRidge(Estimator):
    """The paper's estimates: M = ridge I + X'X and M^-1 X'y, over the plays of a cluster's arms.

    Unassigned arms share one further model. Inverses are rebuilt from the statistics, so none drifts.

    Args:
        ridge: lambda_2; the paper has 1. If None it is set from the data, in any units, so that a model
            with no plays is as unsure as the outcomes are large.
    """

    penalty: Tensor

    def __init__(self, ridge: float | None = None) -> None:
        super().__init__()
        self.ridge = None if ridge is None else checks.number("ridge", ridge, strict=True)
        self.register_buffer("penalty", torch.zeros(0, dtype=torch.float64))

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        model_of_arm = clustering.labels % (clustering.clusters + 1)
        models = statistics.pooled(model_of_arm, clustering.clusters + 1)
        total = statistics.total()
        plays = total.count.clamp(min=1).unsqueeze(-1)
        feature_power = total.gram.diagonal(dim1=-2, dim2=-1) / plays
        feature_power = torch.where(
            feature_power > 0, feature_power, torch.inf
        )  # unseen: no part in the model
        outcome_power = torch.where(total.squares > 0, total.squares / plays, 1.0)

        noise = _noise_variance(models, 1e-3 * feature_power, outcome_power)
        if self.ridge is None:
            self.penalty = (
                feature_power * statistics.features * (noise / outcome_power).mean(-1, keepdim=True)
            )
        else:
            self.penalty = torch.full_like(feature_power, self.ridge)
        mean, inverse = _regress(models, self.penalty)
        self.publish(
            Posterior(
                mean.permute(0, 3, 1, 2), inverse.unsqueeze(1), noise[:, 0].sqrt(), models.count, model_of_arm
            )
        )

    def update(self, statistics: Statistics, arms: Tensor) -> None:
        if not self.penalty.numel():
            return
        assert self.model_of_arm is not None
        runs, count = self.plays.shape
        if arms.shape[1] < count:
            touched = self.model_of_arm.gather(1, arms.clamp(min=0))
        else:
            touched = torch.arange(count, device=arms.device).expand(runs, -1)
        members = (touched.unsqueeze(-1) == self.model_of_arm.unsqueeze(1)).double()
        moments = statistics.moments
        models = Statistics(
            (members @ moments.flatten(2)).unflatten(2, moments.shape[2:]), statistics.features
        )
        mean, inverse = _regress(models, self.penalty)
        rows = torch.arange(runs, device=arms.device).unsqueeze(1)
        self.mean[rows, :, touched] = mean.mT
        self.inverse_gram[rows, 0, touched] = inverse
        self.plays[rows, touched] = models.count


def _regress(models: Statistics, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients [runs, models, features, outputs] and M^-1, under `penalty` [runs, 1, features]."""
    gram = models.gram
    scale = (gram.diagonal(dim1=-2, dim2=-1) * (1 + _JITTER) + penalty).rsqrt()
    outer = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    correlation = gram * outer
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(correlation).L) * outer
    return inverse @ models.cross, inverse


def _noise_variance(models: Statistics, penalty: Tensor, outcome_power: Tensor) -> Tensor:
    """Residual variance [runs, 1, outputs]. One imagined play that the models miss entirely keeps it above 0."""
    mean, inverse = _regress(models, penalty)
    residual = (models.squares - (mean * models.cross).sum(-2)).clamp(min=0).sum(1, keepdim=True)
    freedom = (models.count - (inverse * models.gram).sum((-2, -1))).sum(1)
    return (residual + outcome_power) / (freedom[:, None, None] + 1)
