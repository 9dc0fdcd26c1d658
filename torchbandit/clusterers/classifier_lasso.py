"""The classifier-Lasso of Su, Shi and Phillips, which the paper clusters with."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchbandit import checks
from torchbandit.clusterers.base import Clustering
from torchbandit.clusterers.k_regressions import KRegressions, Search
from torchbandit.clusterers.lasso_objective import Objective
from torchbandit.clusterers.regressions import rescale
from torchbandit.statistics import Statistics

_FIRST_STEP = 0.5  # in standard errors of a coefficient
_SMOOTHING = 2.0  # in steps


@dataclass(frozen=True, kw_only=True)
class LassoClustering(Clustering):
    """A clustering and the fit behind it. Coefficients are in the data's units, for the outcomes in `on`.

    Attributes:
        vectors: [runs, arms, outputs, features]; 0 for an arm with no plays.
        centres: [runs, clusters, outputs, features]; 0 for a cluster that the run does not use.
        fused: bool [runs, arms], whether an arm's vector is exactly its cluster's centre.
        penalty: lambda_1, [runs].
        objective: Q at `vectors` and `centres`, [runs].
    """

    vectors: Tensor
    centres: Tensor
    fused: Tensor
    penalty: Tensor
    objective: Tensor


class ClassifierLasso(KRegressions):
    """Gives every arm its own vector, and a penalty that pulls each onto one of C centres.

        Q = sum of squared residuals / (2 plays) + penalty x mean over arms of prod_c ||vector - centre_c||

    Q is not convex, so Adam starts from the partition of `KRegressions`, whose criterion also picks C.

    Args:
        clusters, on, max_clusters, starts: as for `KRegressions`.
        penalty: lambda_1, for Q in the data's own units. If None it is set from the data, and Q is taken
            with each feature in units of its root mean square and each outcome in units of its noise.
        settle: whether k-regressions places the arms that did not fuse. The paper leaves them at -1.
        steps: of Adam.
    """

    def __init__(
        self,
        clusters: int | None = None,
        on: Literal["reward", "all"] | int = "all",
        penalty: float | None = None,
        *,
        settle: bool = True,
        steps: int = 60,
        max_clusters: int = 8,
        starts: int = 4,
    ) -> None:
        super().__init__(clusters, on, max_clusters=max_clusters, starts=starts)
        self.penalty = None if penalty is None else checks.number("penalty", penalty)
        self.settle = settle
        self.steps = checks.whole("steps", steps, 0)

    def forward(self, statistics: Statistics) -> LassoClustering:
        statistics = self._watched(statistics)
        search = Search(statistics, self.clusters or self.max_clusters)
        start = self._partition(search)
        centres, variance, used = (part[:, 0] for part in search.fit(start[:, None], search.clusters))

        feature_units, outcome_units = search.feature_units, search.outcome_units * variance.sqrt()
        if self.penalty is not None:
            feature_units, outcome_units = torch.ones_like(feature_units), torch.ones_like(outcome_units)
        to_data = _ratios(feature_units, outcome_units)
        from_search = _ratios(search.feature_units, search.outcome_units) / to_data
        centres = centres * from_search
        objective = Objective(rescale(statistics, feature_units, outcome_units), used, centres, self.penalty)
        errors = from_search * (variance[:, None, None] / objective.plays_per_arm[..., None, None]).sqrt()
        vectors, centres = _descend(objective, search.alone * from_search, centres, start, errors, self.steps)

        vectors, labels, fused = objective.fuse(vectors, centres)
        if self.settle:
            labels = search.settle(labels, movable=~fused)
        return LassoClustering(
            labels if self.settle else torch.where(fused, labels, -1),
            search.clusters,
            vectors=(vectors * to_data * objective.played[..., None, None]).mT,
            centres=(centres * to_data * used[..., None, None]).mT,
            fused=fused,
            penalty=objective.log_penalty.exp()[:, 0],
            objective=objective.terms(vectors, centres).sum(1) / objective.played.sum(1).clamp(min=1),
        )


def _descend(
    objective: Objective, vectors: Tensor, centres: Tensor, start: Tensor, errors: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Run Adam from `vectors` and `centres`, in steps scaled by their standard `errors` [runs, 1, m, outputs].

    The variables are the centres and each arm's offset from its centre in `start`. Otherwise fused arms
    would pin their centre in place: it could only move if all of them moved at once.
    """
    arms, clusters = vectors.shape[1], centres.shape[1]
    members = Clustering(start, clusters).memberships

    def of_arms(centres: Tensor) -> Tensor:
        return (members @ centres.flatten(2)).view(vectors.shape)

    point = (torch.cat([vectors - of_arms(centres), centres], 1) / errors).contiguous()
    state = [torch.zeros_like(point)], [torch.zeros_like(point)], [], [torch.zeros((), device="cpu")]
    typical_error = errors.square().mean((2, 3)).sqrt().unsqueeze(-1)
    for step in range(steps + 1):
        offsets, centres = (point * errors).split([arms, clusters], 1)
        vectors = offsets + of_arms(centres)
        if step == steps:
            break
        rate = _FIRST_STEP * (1 - step / steps)
        # The norm's kink is rounded off over a few steps' length, which vanishes as they do.
        by_vector, by_centre = objective.gradients(vectors, centres, _SMOOTHING * rate * typical_error)
        by_centre += (members.mT @ by_vector.flatten(2)).view(centres.shape)
        gradient = torch.cat([by_vector, by_centre], 1).mul_(errors / objective.scale(errors))
        # The functional form: building a `torch.optim.Adam` imports the compiler, which takes a second.
        adam(
            [point], [gradient], *state, foreach=False,
            lr=rate, beta1=0.7, beta2=0.999, eps=1e-3, weight_decay=0.0, amsgrad=False, maximize=False,
        )  # fmt: skip
    return vectors, centres


def _ratios(feature_units: Tensor, outcome_units: Tensor) -> Tensor:
    """The unit of each coefficient, [runs, 1, features, outputs]."""
    return outcome_units[:, None, None, :] / feature_units[:, None, :, None]
