"""Standard units, in which nothing depends on the user's units or on how dear an arm is.

One arm can cost 200 times what another does, with noise to match, which no Gaussian spread describes. So each
arm's costs are divided by a scale s of its own, and log s times the typical coefficients is added back. That
linearises the model `cost = s x (the rest)` at the arm's estimated s: the spread along the typical
coefficients becomes the variance of log s. Such arms also differ in how erratic they are, so each
gets a weight. Where arms cost alike, s and the weight are 1 and nothing changes.
"""

from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.numerics import scales
from torchbandit.numerics.hierarchy.sample import Sample
from torchbandit.numerics.hierarchy.variances import Variances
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
        self.outcome_scales = scales.outcome_scales(total.squares[:, 0], total.count)
        self.typical = scales.level(total, self.feature_factors) / self.outcome_scales.unsqueeze(-1)

    def follow(self, statistics: Statistics, total: Statistics, log_scale: Tensor) -> None:
        """Follow the data as it grows, keeping `typical` the same in the user's units."""
        factors = scales.feature_factors(total)
        squares = (statistics.squares.mT * (-2 * log_scale).exp()).sum(-1)
        outcome_scales = scales.outcome_scales(squares, total.count)
        change = (self.outcome_scales / outcome_scales).unsqueeze(-1) * ratio(self.feature_factors, factors)[:, None]
        self.feature_factors, self.outcome_scales, self.typical = factors, outcome_scales, self.typical * change

    def recentre(self, statistics: Statistics, log_scale: Tensor) -> None:
        """Make the played arms' log s average 0. Otherwise s and the typical arm could drift in opposite ways."""
        played = (statistics.count > 0).sum(-1, keepdim=True).clamp(min=1)
        self.outcome_scales = self.outcome_scales * (log_scale.sum(-1) / played).exp()

    def log_scale(self, statistics: Statistics, variances: Variances) -> Tensor:
        """Each arm's log s [runs, outputs, arms]: its costs over a typical arm's, shrunk by the noise."""
        typical = self.typical * self.feature_factors.unsqueeze(1)
        power = (outer(typical).flatten(2) @ statistics.gram.flatten(2).mT).clamp_(min=0)
        fit = (statistics.cross * typical.mT.unsqueeze(1)).sum(2).mT / self.outcome_scales.unsqueeze(-1)
        observed = ratio(fit, power, otherwise=1).clamp_(1 / _WIDEST_SCALE, _WIDEST_SCALE).log_()
        signal = variances.components[..., -1:] * power
        return observed * signal / (signal + variances.noise.unsqueeze(-1)) * _multiplicative(variances)

    def standardise(self, statistics: Statistics, variances: Variances) -> Sample:
        factors, typical = self.feature_factors[:, None, None], self.typical
        plays, log_scale = statistics.count.unsqueeze(1), self.log_scale(statistics, variances)
        scale = log_scale.exp() * self.outcome_scales.unsqueeze(-1)
        gram = statistics.gram.unsqueeze(1) * outer(factors)
        cross = statistics.cross.permute(0, 3, 1, 2) * factors / scale.unsqueeze(-1)
        squares = statistics.squares.mT / scale.square()

        # X'X typical, and with it the sums of (typical'x)^2 and of (typical'x) y.
        pushed = (typical @ gram.flatten(1, 3).mT).unflatten(-1, cross.shape[2:])
        power, fit = (dot(typical.unsqueeze(2), sums).squeeze(-1) for sums in (pushed, cross))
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


def _multiplicative(variances: Variances) -> Tensor:
    """From 0 where arms differ by a few per cent to 1 where they differ by factors: [runs, outputs, 1]."""
    level = variances.components[..., -1:]
    share = level / (level + ADDITIVE)
    share[:, 0] = 0  # rewards may be negative
    return share
