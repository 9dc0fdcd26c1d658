"""Standard units, in which nothing depends on the user's units or on how dear an arm is.

One arm can cost 200 times what another does, with noise to match, which no Gaussian spread describes. So each
arm's costs are divided by a scale s of its own, and log s times the typical coefficients is added back. That
linearises the model `cost = s x (the rest)` at the arm's estimated s: the spread along the typical
coefficients becomes the variance of log s. Such arms also differ in how erratic they are, so each
gets a weight. Where arms cost alike, s and the weight are 1 and nothing changes.
"""

import torch
from torch import Tensor

from torchbandit.core import scales
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.hierarchy.gaussian import Sample
from torchbandit.hierarchy.variances import Variances
from torchbandit.numerics.linalg import dot, outer, ratio

_NOISE_PLAYS = 10  # an arm's own noise counts for half after this many
ADDITIVE = 0.06  # a variance of log s well below this is left to the additive model
_WIDEST_SCALE = 1e3


class Units(Stateful):
    """The change of units.

    Attributes:
        feature_factors: [runs, features].
        outcome_scales: [runs, outputs], for an arm whose s is 1.
        typical: [runs, outputs, features], the coefficients of such an arm, in standard units.
    """

    feature_factors: Tensor
    outcome_scales: Tensor
    typical: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("feature_factors", "outcome_scales", "typical"):
            self.register_buffer(name, None)

    def start(self, total: Statistics) -> None:
        """Take every arm's s as 1."""
        self.feature_factors = scales.feature_factors(total)
        sums = total.by_outcome()
        self.outcome_scales = scales.outcome_scales(sums.squares[..., 0], sums.count[..., 0])
        self.typical = scales.level(total, self.feature_factors) / self.outcome_scales.unsqueeze(-1)

    def follow(self, statistics: Statistics, total: Statistics, log_scale: Tensor) -> None:
        """Follow the data as it grows, keeping `typical` the same in the user's units."""
        factors = scales.feature_factors(total)
        squares = (statistics.by_outcome().squares * (-2 * log_scale).exp()).sum(-1)
        outcome_scales = scales.outcome_scales(squares, total.by_outcome().count[..., 0])
        change = (self.outcome_scales / outcome_scales).unsqueeze(-1) * ratio(self.feature_factors, factors)[:, None]
        self.feature_factors, self.outcome_scales, self.typical = factors, outcome_scales, self.typical * change

    def move_typical(self, typical: Tensor, variances: Variances) -> None:
        """Take new typical coefficients, unless they would turn a typical cost round.

        Where arms' costs differ by factors, the data say little of the typical size, and a step can overshoot 0.
        Every arm's s would then hit its floor, and every cost would be predicted as nothing.
        """
        turned = (dot(typical, self.typical) <= 0) & (_multiplicative(variances) > 0.85)
        self.typical = torch.where(turned, self.typical, typical)

    def recentre(self, statistics: Statistics, log_scale: Tensor) -> None:
        """Make the played arms' log s average 0. Otherwise s and the typical arm could drift in opposite ways."""
        played = (statistics.by_outcome().count > 0).sum(-1).clamp(min=1)
        self.outcome_scales = self.outcome_scales * (log_scale.sum(-1) / played).exp()

    def log_scale(self, statistics: Statistics, variances: Variances) -> Tensor:
        """Each arm's log s [runs, outputs, arms]: its costs over a typical arm's, shrunk by the noise."""
        return self._log_scale(statistics.by_outcome(), variances)

    def _log_scale(self, sums: OutcomeSums, variances: Variances) -> Tensor:
        typical = self.typical * self.feature_factors.unsqueeze(1)
        power = _times(outer(typical).flatten(2), sums.gram.flatten(3)).clamp_(min=0)
        fit = (sums.cross * typical.unsqueeze(2)).sum(-1) / self.outcome_scales.unsqueeze(-1)
        observed = ratio(fit, power, otherwise=1).clamp_(1 / _WIDEST_SCALE, _WIDEST_SCALE).log_()
        signal = variances.components[..., -1:] * power
        return observed * signal / (signal + variances.noise.unsqueeze(-1)) * _multiplicative(variances)

    def standardise(self, statistics: Statistics, variances: Variances) -> Sample:
        factors, typical = self.feature_factors[:, None, None], self.typical
        sums = statistics.by_outcome()
        log_scale = self._log_scale(sums, variances)
        scale = log_scale.exp() * self.outcome_scales.unsqueeze(-1)
        plays, gram = sums.count, sums.gram * outer(factors)
        cross, squares = sums.cross * factors / scale.unsqueeze(-1), sums.squares / scale.square()

        # X'X typical, and with it the sums of (typical'x)^2 and of (typical'x) y.
        pushed = _times(typical, gram.flatten(2, 3)).unflatten(-1, cross.shape[2:])
        power, fit = (dot(typical.unsqueeze(2), each).squeeze(-1) for each in (pushed, cross))
        usual = (variances.noise + variances.components[..., :-1].sum(-1)).unsqueeze(-1)
        erratic = ((squares - 2 * fit + power).clamp_(min=0) / usual + _NOISE_PLAYS) / (plays + _NOISE_PLAYS)
        return Sample(
            plays=plays,
            gram=gram,
            cross=log_scale.unsqueeze(-1) * pushed + cross,
            squares=squares + log_scale * (2 * fit + log_scale * power),
            log_scale=log_scale,
            weight=erratic ** -_multiplicative(variances),
        )

    def restore(self, mean: Tensor, covariance: Tensor, log_scale: Tensor) -> tuple[Tensor, Tensor]:
        """Each arm's coefficients in the user's units, and their covariance over the outcome's scale squared."""
        log_scale = log_scale.unsqueeze(-1)
        factors = log_scale.exp() * self.feature_factors[:, None, None]
        mean = (mean - log_scale * self.typical.unsqueeze(2)) * factors * self.outcome_scales[..., None, None]
        return mean, covariance.mul_(factors.unsqueeze(-1)).mul_(factors.unsqueeze(-2))


def _times(vectors: Tensor, rows: Tensor) -> Tensor:
    """Each outcome's vector [runs, outputs, k] times its rows [runs, outputs or 1, n, k] -> [runs, outputs, n]."""
    return (vectors.unflatten(1, (rows.shape[1], -1)) @ rows.mT).flatten(1, 2)


def _multiplicative(variances: Variances) -> Tensor:
    """From 0 where arms differ by a few per cent to 1 where they differ by factors: [runs, outputs, 1]."""
    level = variances.components[..., -1:]
    share = level / (level + ADDITIVE)
    share[:, 0] = 0  # rewards may be negative
    return share
