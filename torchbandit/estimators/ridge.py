"""One ridge regression per cluster."""

import torch
from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks, scales
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.kernels.linear import add_one_loop
from torchbandit.numerics.linalg import apply, diagonal, dot, invert, ratio

_REBUILD = 128


class ClusterRidge(Estimator):
    """The paper's estimates: M = ridge I + X'X and M^-1 X'y, over the plays of a cluster's arms.

    Unassigned arms share one further model. Inverses are rebuilt from the statistics after every block, and at
    least every 128 single rounds, so none drifts. A graph cannot count to that, so it rebuilds them every round.

    Args:
        ridge: lambda_2; the paper has 1. If None it is set from the data, whatever its units, and
            shrinks toward the level of all plays and not toward 0.
        doubt: for that case, the prior deviation of a model's predictions, as a share of the outcomes' size.
    """

    capturable, thread_safe, stochastic = True, True, False
    penalty: Tensor  # [runs, 1, features]
    pull: Tensor  # penalty times the prior mean, [runs, 1, features, outputs]

    def __init__(self, ridge: float | None = None, doubt: float = 0.5) -> None:
        super().__init__()
        self.ridge = None if ridge is None else checks.number("ridge", ridge, strict=True)
        self.doubt = checks.number("doubt", doubt, strict=True)
        self.register_buffer("penalty", None)
        self.register_buffer("pull", None)

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self._estimate(statistics, clustering.labels % (clustering.clusters + 1), clustering.clusters + 1)

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        super().on_feedback(statistics, feedback)
        if feedback.apart and feedback.closed is None and self.penalty is not None and self.model_of_arm is not None:
            self._estimate(statistics, self.model_of_arm, self.plays.shape[1])

    def correct(self, statistics: Statistics, correction: Correction) -> None:
        if self.penalty is not None and self.model_of_arm is not None:
            self._estimate(statistics, self.model_of_arm, self.plays.shape[1])

    def _estimate(self, statistics: Statistics, model_of_arm: Tensor, count: int) -> None:
        """Outcomes that have come apart each get their own M, as if each were a run of its own."""
        runs, kept = statistics.runs, statistics.apart or statistics
        models = kept.pooled(model_of_arm.repeat_interleave(kept.runs // runs, 0), count)
        mean, inverse, noise = self._regress(models, kept.total())
        mean, plays = mean.unflatten(0, (runs, -1)).flatten(1, 2), models.count.unflatten(0, (runs, -1)).mean(1)
        self.publish(Posterior(mean, inverse.unflatten(0, (runs, -1)), noise.view(runs, -1), plays, model_of_arm))

    def _regress(self, models: Statistics, total: Statistics) -> tuple[Tensor, Tensor, Tensor]:
        """Set the prior, and give the coefficients [runs, outputs, models, features], M^-1 and the noise."""
        factors, sizes = scales.feature_factors(total), scales.outcome_scales(total.squares[:, 0], total.count)
        # A feature not seen yet has no unit, so it is held at 0 until the next fit.
        power = ratio(torch.ones_like(factors), factors.square(), otherwise=1e200).unsqueeze(1)
        noise = _noise(models, 1e-3 * power, sizes)

        level = (scales.level(total, factors) * factors.unsqueeze(1)).mT.unsqueeze(1)
        if self.ridge is None:
            self.penalty = power * models.features * (noise / sizes / self.doubt).square().mean(-1)[:, None, None]
            self.pull = self.penalty.unsqueeze(-1) * level
        else:
            self.penalty, self.pull = torch.full_like(power, self.ridge), torch.zeros_like(level)
        inverse = _inverse(models, self.penalty)
        return (inverse @ (models.cross + self.pull)).permute(0, 3, 1, 2), inverse, noise

    def update(self, statistics: Statistics, plays: Plays) -> None:
        if self.penalty is None or self.model_of_arm is None:
            return
        (runs, count), rounds = self.plays.shape, plays.arms.shape[1]
        if statistics.apart:
            self._estimate(statistics, self.model_of_arm, count)
            return
        if rounds == 1 and isinstance(statistics.rounds, int) and statistics.rounds % _REBUILD:
            _add_one(self.mean, self.inverse_gram, self.plays, self.model_of_arm, *plays)
            return
        rows = torch.arange(runs, device=plays.arms.device).unsqueeze(1)
        touched = self.model_of_arm.gather(1, plays.arms.clamp(min=0))
        if not 1 < rounds < count:
            touched = torch.arange(count, device=rows.device).expand(runs, -1)
        models = statistics.pooled(self.model_of_arm, count).select(touched)
        inverse = _inverse(models, self.penalty)
        self.mean[rows, :, touched] = (models.cross + self.pull).mT @ inverse
        self.inverse_gram[rows, 0, touched] = inverse
        self.plays[rows, touched] = models.count


@add_one_loop
def _add_one(
    mean: Tensor,
    inverse_gram: Tensor,
    plays: Tensor,
    model_of_arm: Tensor,
    arms: Tensor,
    contexts: Tensor,
    outcomes: Tensor,
) -> None:
    """Sherman and Morrison's update of one model in each run, in place. A no-op has a context of zeros."""
    runs, models = torch.arange(len(arms), device=arms.device), model_of_arm.gather(1, arms.clamp(min=0))[:, 0]
    played, cells = arms >= 0, runs * plays.shape[1] + models
    context, inverses = (contexts[:, 0] * played).double(), inverse_gram.flatten(0, 2)
    direction = apply(inverses.index_select(0, cells), context)
    gain = (direction / (1 + dot(direction, context).clamp_(min=0))).unsqueeze(1)
    inverses.index_add_(0, cells, direction.unsqueeze(2) * gain, alpha=-1)
    own = mean[runs, :, models]
    mean[runs, :, models] = own.addcmul_((outcomes[:, 0] - apply(own, context)).unsqueeze(2), gain)
    plays.view(-1).index_add_(0, cells, played[:, 0].double())


def _inverse(models: Statistics, penalty: Tensor) -> Tensor:
    """M^-1, [runs, models, features, features]."""
    return invert(models.gram + torch.diag_embed(penalty))


def _noise(models: Statistics, penalty: Tensor, sizes: Tensor) -> Tensor:
    """Residual deviation [runs, outputs]. One imagined play, missed by the outcomes' size, keeps it above 0."""
    inverse = _inverse(models, penalty)
    residual = (models.squares - (inverse @ models.cross * models.cross).sum(-2)).clamp(min=0).sum(1)
    freedom = (models.count - diagonal(inverse @ models.gram).sum(-1)).sum(1, keepdim=True)
    return ((residual + sizes.square()) / (freedom.clamp(min=0) + 1)).sqrt()
