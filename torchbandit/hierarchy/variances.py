"""The noise, and how far arms lie from their centres, learned from the data."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.stateful import Stateful
from torchbandit.hierarchy.gaussian import Centres, Evidence, Sample
from torchbandit.numerics.linalg import apply, diagonal, dot, invert, outer, product

NOISE_PLAYS = 2  # what the prior on the noise is worth
_FLOOR = 0.1  # a component is kept this many standard errors above 0: at 0 no arm would be worth a try
_MOST_FALL, _MOST_RISE = 10, 3  # in one step


class Priors(NamedTuple):
    """In standard units. They matter for the first tens of plays."""

    noise: float = 0.3
    shape: float = 0.025  # the features' components, summed
    shape_doubt: float = 0.1  # its deviation
    level: float = 0.12
    level_doubt: float = 0.3
    relevance: float = 0.0  # a feature's component may differ from the others' by this share of itself


class Scoring(NamedTuple):
    """What Fisher scoring of the components needs besides the score. No clustering changes it."""

    old: Tensor
    covariance: Tensor
    prior_score: Tensor

    def step(self, score: Tensor) -> Tensor:
        new = self.old + apply(self.covariance, score + self.prior_score)
        new = new.clamp(min=_FLOOR * diagonal(self.covariance).sqrt())
        return new.clamp(self.old / _MOST_FALL, self.old * _MOST_RISE).clamp(1e-7, 10)


class Variances(Stateful):
    """The spread is diag(a component per feature) + a level component x typical typical'.

    The last lets an arm be better or dearer in every context, which one play can reveal.

    Attributes:
        noise: [runs, outputs].
        components: [runs, outputs, features + 1], the level last.
    """

    noise: Tensor
    components: Tensor

    def __init__(self, priors: Priors | None = None) -> None:
        super().__init__()
        self.priors = priors or Priors()
        self.register_buffer("noise", None)
        self.register_buffer("components", None)

    def start(self, typical: Tensor) -> None:
        """Begin at the priors. `typical` is [runs, outputs, features]."""
        runs, outputs, _ = typical.shape
        self.noise = typical.new_full((runs, outputs), self.priors.noise)
        self.components = self._prior_mean(typical).repeat(runs, outputs, 1)

    def spread(self, typical: Tensor) -> Tensor:
        """[runs, outputs, features, features]."""
        return torch.diag_embed(self.components[..., :-1]) + outer(typical) * self.components[..., -1:, None]

    def step(
        self, sample: Sample, evidence: Evidence, centres: Centres, typical: Tensor, scoring: Scoring
    ) -> tuple[Tensor, Tensor]:
        """One step up the marginal likelihood, given each arm's `centres`. EM would crawl where a spread is near 0."""
        precision, spread = evidence.precision, self.spread(typical)
        surprise = evidence.surprise(centres.mean)
        leverage = product(centres.covariance, precision)
        # What the arms could tell of the spread, less what went into locating their centres.
        curvature = precision.sum(2) - leverage.flatten(2, 3).mT @ precision.flatten(2, 3)

        # MacKay's update: squared residuals over the degrees of freedom left.
        fitted = centres.mean + surprise @ spread
        residual = sample.squares - dot(2 * sample.cross - apply(sample.gram, fitted), fitted).squeeze(-1)
        plays = sample.plays.sum(-1)
        freedom = plays - (curvature * spread).sum((-2, -1)) - diagonal(leverage).sum((-2, -1))
        noise = ((residual.clamp(min=0) * sample.weight).sum(-1) + NOISE_PLAYS * self.priors.noise) / (
            freedom.clamp(min=plays / 4) + NOISE_PLAYS
        )

        gradient = (surprise.mT @ surprise - curvature) / 2
        score = torch.cat([diagonal(gradient), dot(typical, apply(gradient, typical))], -1)
        return noise.clamp(min=1e-6), scoring.step(score)

    def scoring(self, evidence: Evidence, typical: Tensor) -> Scoring:
        """For `step`, under a prior that holds the features' components near one another."""
        old, features = self.components, typical.shape[-1]
        together = pad(old.new_full((features,), self.priors.shape_doubt / features), (0, 1))
        apart = old[..., :-1].mean(-1, keepdim=True).square().div(3)
        apart = apart.addcmul(old[..., :-1], old[..., :-1], value=self.priors.relevance**2)
        apart = torch.cat([apart, self.priors.level_doubt**2 + old[..., -1:].square()], -1)
        prior = invert(outer(together) + torch.diag_embed(apart))
        covariance = invert(_fisher_information(evidence.precision, typical) + prior)
        return Scoring(old, covariance, apply(prior, self._prior_mean(typical) - old))

    def _prior_mean(self, typical: Tensor) -> Tensor:
        features = typical.shape[-1]
        return pad(typical.new_full((features,), self.priors.shape / features), (0, 1), value=self.priors.level)


def _fisher_information(precision: Tensor, typical: Tensor) -> Tensor:
    """Half the sum over arms of (u' precision v)^2, for the directions u and v of every two components."""
    along = (precision.flatten(2, 3) @ typical.unsqueeze(-1)).view(precision.shape[:-1])
    edge = torch.cat([along, along @ typical.unsqueeze(-1)], -1).square().sum(2)
    rows = torch.cat([precision.square().sum(2), edge[..., None, :-1]], -2)
    return torch.cat([rows, edge.unsqueeze(-1)], -1) / 2
