"""One ridge regression per cluster."""

import torch
from torch import Tensor

from torchbandit import checks, scales
from torchbandit.clusterers.base import Clustering
from torchbandit.decision import Plays
from torchbandit.estimators.base import Estimator
from torchbandit.linalg import diagonal, invert, ratio
from torchbandit.posterior import Posterior
from torchbandit.statistics import Memory, Statistics


class ClusterRidge(Estimator):
    """The paper's estimates: M = ridge I + X'X and M^-1 X'y, over the plays of a cluster's arms.

    Unassigned arms share one further model. Inverses are rebuilt from the statistics, so none drifts.

    Args:
        ridge: lambda_2; the paper has 1. If None it is set from the data, whatever its units, and
            shrinks toward the level of all plays and not toward 0.
        doubt: for that case, the prior deviation of a model's predictions, as a share of the outcomes' size.
    """

    penalty: Tensor  # [runs, 1, features]
    pull: Tensor  # penalty times the prior mean, [runs, 1, features, outputs]

    def __init__(self, ridge: float | None = None, doubt: float = 0.5) -> None:
        super().__init__()
        self.ridge = None if ridge is None else checks.number("ridge", ridge, strict=True)
        self.doubt = checks.number("doubt", doubt, strict=True)
        self.register_buffer("penalty", None)
        self.register_buffer("pull", None)
        self.models = Memory(Statistics.empty(0, 0, 0, 0))

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        model_of_arm = clustering.labels % (clustering.clusters + 1)
        models, total = statistics.pooled(model_of_arm, clustering.clusters + 1), statistics.total()
        factors, sizes = scales.feature_factors(total), scales.outcome_scales(total.squares[:, 0], total.count)
        # A feature not seen yet has no unit, so it is held at 0 until the next fit.
        power = ratio(torch.ones_like(factors), factors.square(), otherwise=1e200).unsqueeze(1)
        noise = _noise(models, 1e-3 * power, sizes)

        level = (scales.level(total, factors) * factors.unsqueeze(1)).mT.unsqueeze(1)
        if self.ridge is None:
            self.penalty = power * statistics.features * (noise / sizes / self.doubt).square().mean(-1)[:, None, None]
            self.pull = self.penalty.unsqueeze(-1) * level
        else:
            self.penalty, self.pull = torch.full_like(power, self.ridge), torch.zeros_like(level)
        inverse = _inverse(models, self.penalty)
        mean = (inverse @ (models.cross + self.pull)).permute(0, 3, 1, 2)
        self.models = Memory(models)
        self.publish(Posterior(mean, inverse.unsqueeze(1), noise, models.count.clone(), model_of_arm))

    def update(self, statistics: Statistics, plays: Plays) -> None:
        if self.penalty is None or self.model_of_arm is None:
            return
        runs, count = self.plays.shape
        if plays.arms.shape[1] >= count:
            self.models = Memory(statistics.pooled(self.model_of_arm, count))
            touched = torch.arange(count, device=plays.arms.device).expand(runs, -1)
        else:  # a few rounds touch a few models
            touched = self.model_of_arm.gather(1, plays.arms.clamp(min=0))
            self.models.add(plays._replace(arms=touched.masked_fill(plays.arms < 0, -1)))
        models, rows = self.models().select(touched), torch.arange(runs, device=touched.device).unsqueeze(1)
        inverse = _inverse(models, self.penalty)
        self.mean[rows, :, touched] = (models.cross + self.pull).mT @ inverse
        self.inverse_gram[rows, 0, touched] = inverse
        self.plays[rows, touched] = models.count


def _inverse(models: Statistics, penalty: Tensor) -> Tensor:
    """M^-1, [runs, models, features, features]."""
    return invert(models.gram + torch.diag_embed(penalty))


def _noise(models: Statistics, penalty: Tensor, sizes: Tensor) -> Tensor:
    """Residual deviation [runs, outputs]. One imagined play, missed by the outcomes' size, keeps it above 0."""
    inverse = _inverse(models, penalty)
    residual = (models.squares - (inverse @ models.cross * models.cross).sum(-2)).clamp(min=0).sum(1)
    freedom = (models.count - diagonal(inverse @ models.gram).sum(-1)).sum(1, keepdim=True)
    return ((residual + sizes.square()) / (freedom.clamp(min=0) + 1)).sqrt()
