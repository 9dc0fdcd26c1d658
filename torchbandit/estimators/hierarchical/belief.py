"""What the default estimator believes, in the user's units."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbandit.core.belief import Belief, Value
from torchbandit.core.posterior import Posterior
from torchbandit.estimators.hierarchical.basis import Basis
from torchbandit.estimators.hierarchical.links import Links
from torchbandit.numerics.chunks import in_cache
from torchbandit.numerics.linalg import like

_REWARD_BONUS, _COST_BONUS = 1.3, 0.7  # factors on the two deviations: a reward is worth more exploring than a saving
_SOFTNESS = 0.3  # of the cut at the best reward so far, in deviations of the reward
_LEAK = 0.15  # the share of a bonus that passes the cut, so that it breaks ties
_TINY = 1e-30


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

    def __init__(self, model: Posterior, noise: Tensor, basis: Basis, links: Links) -> None:
        self.model, self.basis, self.plays, self.coupling = model, basis, model.plays, links.coupling
        self.columns, self.reduced_features = basis.columns(), min(basis.matrix.shape[1:])
        self.knees, self.unit, self.top = links.knees, links.unit, links.origin + links.unit * links.top
        self.bent = model.mean.transpose(1, 2).contiguous() * links.unit[:, None, :, None]
        self.bent[..., 0] += links.origin.unsqueeze(1) + pad(links.lift, (1, 0))
        self.most = (self.top + self.unit)[:, None, 1:]  # an exponential must not be extrapolated far
        self.growth = pad(self.knees * self.bent[:, :, 1:, 0].minimum(self.most).relu().exp(), (1, 0), value=1.0)
        self.slopes = self.growth * links.unit.unsqueeze(1)
        self.noise = noise * self.slopes.mean(1)

    def expected(self, contexts: Tensor, arms: Tensor | None = None) -> Tensor:
        if arms is not None:
            return super().expected(contexts, arms)
        bent, knees, most = like(contexts, self.bent, self.knees, self.most)
        outcomes = _times(bent, self.columns(contexts))
        _unbend(outcomes[:, :, 1:], most).mul_(knees.unsqueeze(-1))
        return outcomes.permute(0, 3, 1, 2)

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

    terms: tuple[Tensor, ...]

    def __init__(self, belief: Linked, weights: Tensor, stretch: Tensor | None) -> None:
        # Where a play costs more when it earns more, as under pay per click, errors in the two cancel.
        reach, (along, back) = belief.slopes * weights.unsqueeze(1), belief.coupling.unsqueeze(2)
        net = (reach[..., :1] + (reach[..., 1:] * along).sum(-1, keepdim=True)) * weights[:, None, :1].sign()
        unexplained = (1 - along * back * (weights[:, None, :1] != 0)).relu().sqrt()
        reach = torch.cat([net.relu(), reach[..., 1:] * unexplained], -1)
        reach = reach if stretch is None else reach * stretch.unsqueeze(-1)
        metrics = belief.model.inverse_gram * reach.mT.square()[..., None, None]
        stacked = [belief.bent, metrics[:, 0] * _REWARD_BONUS**2]
        if weights.shape[1] > 1:
            stacked.append(metrics[:, 1:].sum(1) * _COST_BONUS**2)
        reward = torch.stack([weights[:, 0], belief.top[:, 0], _SOFTNESS * belief.unit[:, 0]], 1)[..., None, None]
        self.columns = belief.columns
        self.exact = self.terms = torch.cat(stacked, 2), belief.knees * weights[:, None, 1:], belief.most, reward

    def __call__(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        if self.terms[0].dtype != contexts.dtype:
            self.terms = tuple(term.to(contexts.dtype) for term in self.exact)
        mean, deviation = in_cache(_worth, self.columns(contexts), *self.terms)
        return mean.mT, deviation.mT


def _worth(columns: Tensor, stacked: Tensor, prices: Tensor, most: Tensor, reward: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation, each [runs, arms, rounds]."""
    (weight, top, softness), resources = reward.unbind(1), prices.shape[-1]
    products = _times(stacked, columns)
    metrics = products[:, :, 1 + resources :].unflatten(2, (-1, columns.shape[2]))
    deviations = metrics.mul_(columns.unsqueeze(2)).sum(3).relu_().sqrt_()
    mean, gain = products[:, :, 0], deviations[:, :, 0]
    if not resources:
        return mean * weight, gain

    def capped(value: Tensor) -> Tensor:
        return value - softplus((value - top) / softness) * ((1 - _LEAK) * softness)

    size = weight.abs().clamp(min=_TINY)
    gain = capped(mean + gain / size).sub_(capped(mean))
    bill = _unbend(products[:, :, 1 : 1 + resources], most).mul_(prices.unsqueeze(-1)).sum(2)
    whole = bill.abs().add_(_TINY)
    saving = (deviations[:, :, 1] / whole).neg_().expm1_().mul_(whole)
    return bill.addcmul_(mean, weight), gain.mul_(size).hypot_(saving)


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    """[runs, arms, n, width] and [runs, arms or 1, width, rounds] -> [runs, arms, n, rounds]."""
    if columns.shape[1] > 1:
        return matrices @ columns
    return (matrices.flatten(1, 2) @ columns[:, 0]).unflatten(1, matrices.shape[1:3])


def _unbend(logarithms: Tensor, most: Tensor) -> Tensor:
    """Costs [runs, arms, resources, rounds] in knees, in place."""
    return logarithms.clamp_(max=most.unsqueeze(-1)).relu_().expm1_()
