"""What the default estimator believes, in the user's units."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.belief import Belief, Value
from torchbandit.core.posterior import Posterior
from torchbandit.estimators.hierarchical import scoring
from torchbandit.estimators.hierarchical.basis import Basis
from torchbandit.estimators.hierarchical.links import Links
from torchbandit.numerics.linalg import like

_REWARD_BONUS, _COST_BONUS = 1.3, 0.7  # factors on the two deviations: a reward is worth more exploring than a saving
_SOFTNESS = 0.3  # of the cut at the best reward so far, in deviations of the reward


class Linked(Belief):
    """A linear `model` of the targets on the features of `basis`, seen through `links`.

    For an oracle that reads coefficients, it also has the attributes of a `Posterior`. They describe the nearest
    model that is linear in the raw contexts.

    Args:
        model: its `inverse_gram` is a covariance.
        noise: [runs, outputs], the deviation of one target.

    Attributes:
        slopes: [runs, arms, outputs], the change in an outcome for a unit of its target, at the mean context.
        bent: [runs, arms, outputs, width], the coefficients of the reward and of each cost's logarithm.
    """

    model_of_arm = None
    noise: Tensor
    scored: tuple[Tensor, Tensor] | None = None  # the latest contexts that a `value` had, and their expected outcomes

    def __init__(self, model: Posterior, noise: Tensor, basis: Basis, links: Links) -> None:
        self.model, self.basis, self.plays, self.coupling = model, basis, model.plays, links.coupling
        self.columns, self.reduced_features = basis.columns(), min(basis.matrix.shape[1:])
        self.knees, self.unit, self.tops = links.knees, links.unit, links.origin + links.unit * links.top
        self.tops[:, 1:] += links.unit[:, 1:]  # an exponential must not be extrapolated far
        self.bent = model.mean.transpose(1, 2).contiguous() * links.unit[:, None, :, None]
        self.bent[..., 0] += links.origin.unsqueeze(1) + pad(links.lift, (1, 0))
        self.growth = pad(
            self.knees * self.bent[:, :, 1:, 0].minimum(self.tops[:, None, 1:]).relu().exp(), (1, 0), value=1.0
        )
        self.slopes = self.growth * links.unit.unsqueeze(1)
        self.noise = noise * self.slopes.mean(1)

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        if arms is not None:
            return super().expected(contexts, arms)
        terms = like(contexts, self.bent, self.knees, self.tops[:, 1:])
        return scoring.outcomes(self.columns(contexts), *terms).permute(0, 3, 1, 2)

    def expected_as_scored(self, contexts: Tensor) -> Tensor:
        return self.scored[1] if self.scored and self.scored[0] is contexts else self.expected(contexts).mT

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        deviations = self.model.predict(self.columns(contexts).permute(0, 3, 1, 2))[1]
        return self.expected(contexts), deviations * self.slopes.to(contexts.dtype).unsqueeze(1)

    def value(self, weights: Tensor, stretch: Tensor | None = None) -> Value:
        return _Worth(self, weights, stretch)

    @cached_property
    def coefficients(self) -> Tensor:
        tangents = self.bent * self.growth.unsqueeze(-1)
        tangents[:, :, 1:, 0] = self.growth[..., 1:] - self.knees
        return tangents @ self.basis.as_linear().mT.unsqueeze(1)

    @property
    def mean(self) -> Tensor:
        return self.coefficients.transpose(1, 2)

    @cached_property
    def inverse_gram(self) -> Tensor:
        linear, scales = self.basis.as_linear()[:, None, None], (self.slopes / self.noise.unsqueeze(1)).mT
        return linear @ self.model.inverse_gram @ linear.mT * scales.square()[..., None, None]

    def per_arm(self, values: Tensor) -> Tensor:
        return values

    def regressors(self, contexts: Tensor) -> Tensor:
        return contexts


class _Worth(Value):
    """Its deviation is cut where it would promise a reward above any seen, or a cost below nothing."""

    def __init__(self, belief: Linked, weights: Tensor, stretch: Tensor | None) -> None:
        # Where a play costs more when it earns more, as under pay per click, errors in the two cancel.
        reach, (along, back) = belief.slopes * weights.unsqueeze(1), belief.coupling.unsqueeze(2)
        net = (reach[..., :1] + (reach[..., 1:] * along).sum(-1, keepdim=True)) * weights[:, None, :1].sign()
        unexplained = (1 - along * back * (weights[:, None, :1] != 0)).relu().sqrt()
        reach = torch.cat([net.relu() * _REWARD_BONUS, reach[..., 1:] * (unexplained * _COST_BONUS)], -1)
        reach = reach if stretch is None else reach * stretch.unsqueeze(-1)
        self.belief, self.reach = belief, reach
        self.terms = torch.stack([weights, belief.tops, _SOFTNESS * belief.unit], -1)
        self.cast: dict[torch.dtype, list[Tensor]] = {}

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation, expected = scoring.worth(contexts, *self.cast.get(contexts.dtype) or self._cast(contexts))
        self.belief.scored = contexts, expected
        return mean, deviation

    def _cast(self, contexts: Tensor) -> list[Tensor]:
        belief, dtype = self.belief, contexts.dtype
        table = scoring.tabulate(belief.bent, belief.model.inverse_gram, self.reach, dtype)
        cast = self.cast[dtype] = like(contexts, *belief.columns, table, belief.knees.mT.contiguous(), self.terms)
        return cast
