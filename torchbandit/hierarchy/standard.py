"""The hierarchy on features and targets that are centred and scaled already. The first feature is the constant 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.statistics import OutcomeSums, Statistics
from torchbandit.hierarchy.gaussian import Centres, Evidence, Prior, Sample
from torchbandit.hierarchy.model import Hierarchy
from torchbandit.hierarchy.variances import Priors, Variances
from torchbandit.numerics.linalg import diagonal

# Priors on variances, as shares of a target's. A pair is for the level, and for all the slopes together.
_SHARED, BETWEEN = (4.0, 0.5), (0.3, 0.3)
_WITHIN = Priors(0.5, 0.05, 0.3, 0.3, 0.6)
_PRIOR_WEIGHT, _TIE_WEIGHT = 2, 3  # in coefficients seen: of those priors, and of all slopes' variance on each one's
_YOUNG_FLOOR = 0.5  # of the noise and the slopes before any play
_GAIN_PER_KURTOSIS = 2.0


class StandardHierarchy(Hierarchy):
    """It is fitted on `Statistics.standardised`. All arms also share a level and slopes.

    Attributes:
        shared: [runs, outputs, width], the variances of the grand centre.
        kurtosis: [runs, outputs], of the targets, and at least 3. It is about 1 / p for clicks at a rate p.
        seen: [runs, outputs], how many of them there are.
    """

    shared: Tensor
    kurtosis: Tensor
    seen: Tensor

    def __init__(self, relevance: float = 0.0) -> None:
        super().__init__()
        self.variances = Variances(_WITHIN._replace(relevance=relevance))
        for name in ("shared", "kurtosis", "seen"):
            self.register_buffer(name, None)

    def start(self, ones: Tensor, width: int) -> None:
        """Begin at the priors. `ones` is [runs, outputs]."""
        self.units.typical = pad(ones.unsqueeze(-1), (0, width - 1))
        self.variances.start(self.units.typical)
        self.kurtosis = 3 * ones
        self.shared = self.prior_variances(*_SHARED)

    @property
    def normality(self) -> Tensor:
        """[runs, outputs]: 1 for targets with a Gaussian's tails, and about 3 p for clicks at a rate p."""
        return 3 / self.kurtosis

    def settle(self, statistics: OutcomeSums) -> Sample:
        count, gram, cross, squares, _ = statistics
        return Sample(count, gram, cross, squares, torch.zeros_like(count), torch.ones_like(count))

    def grand_centre(self, statistics: OutcomeSums, evidence: Evidence) -> Centres:
        total = Evidence(*(value.sum(2, keepdim=True) for value in evidence))
        return Prior.of(torch.zeros_like(total.shift), torch.diag_embed(self.shared).unsqueeze(2)).centres(total)

    def vague_prior(self, mean: Tensor) -> Prior:
        return Prior.of(mean, torch.diag_embed(self.prior_variances(*BETWEEN)).unsqueeze(2))

    def least_gain(self) -> Tensor | float:
        """A Gaussian likelihood makes too much of a few rare clicks."""
        return super().least_gain() + _GAIN_PER_KURTOSIS * (self.kurtosis - 3).sum(-1)

    def learn(self, noise: Tensor, components: Tensor, grand: Centres) -> None:
        # Until plays outnumber features, noise and slopes explain each other away, and either could fall to 0.
        # Where clicks are rare, it takes many plays to tell as much as one.
        width = self.shared.shape[-1]
        young = width / (width + self.seen * self.normality)
        self.variances.noise = noise.maximum(_YOUNG_FLOOR * young)
        floor = (_YOUNG_FLOOR * young / width).unsqueeze(-1).expand(-1, -1, width)
        self.variances.components = components.maximum(pad(floor, (0, 1)))

        decided = 1 - diagonal(grand.covariance[:, :, 0]) / self.shared
        self.shared = refitted(grand.mean[:, :, 0].square(), decided, self.prior_variances(*_SHARED))
        self.shared[..., 1:] /= self.shared[..., 1:].sum(-1, keepdim=True).clamp(min=1)  # a target's whole variance

    def _prepare(self, statistics: Statistics, is_first: bool) -> None:
        sums = statistics.evidence()
        assert sums.kurtosis is not None
        if is_first:
            self.start(torch.ones_like(sums.kurtosis), sums.cross.shape[-1])
        self.kurtosis, self.seen = sums.kurtosis.clamp(min=3), sums.count.sum(-1)

    def prior_variances(self, level: float, slopes: float) -> Tensor:
        """[runs, outputs, width]. The features share `slopes`."""
        typical = self.units.typical
        explicable = self.normality.unsqueeze(-1)  # the variance of rare clicks is nearly all noise
        return explicable * (typical * level + (1 - typical) * slopes / (typical.shape[-1] - 1))


def refitted(squares: Tensor, decided: Tensor, prior: Tensor) -> Tensor:
    """MacKay's update of variances [runs, outputs, width], which holds those of the slopes near one another."""
    decided = decided.clamp(min=0)
    level = (squares[..., :1] + _PRIOR_WEIGHT * prior[..., :1]) / (decided[..., :1] + _PRIOR_WEIGHT)
    squares, decided = squares[..., 1:], decided[..., 1:]
    common = (squares.sum(-1, keepdim=True) + _PRIOR_WEIGHT * prior[..., 1:2]) / (
        decided.sum(-1, keepdim=True) + _PRIOR_WEIGHT
    )
    return torch.cat([level, (squares + _TIE_WEIGHT * common) / (decided + _TIE_WEIGHT)], -1)
