"""The classifier-Lasso of Su, Shi and Phillips, which the paper clusters with."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchbandit.clusterers.base import Clustering
from torchbandit.clusterers.k_regressions import KRegressions, Search
from torchbandit.clusterers.lasso_objective import Objective
from torchbandit.clusterers.regressions import rescale
from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError

_FIRST_STEP = 0.15  # in standard errors of a coefficient
_ADAM: dict[str, Any] = {
    "beta1": 0.7,
    "beta2": 0.9,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "foreach": False,
}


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
        steps: int = 50,
        max_clusters: int = 8,
        starts: int = 4,
    ) -> None:
        super().__init__(clusters, on, max_clusters=max_clusters, starts=starts)
        self.penalty = None if penalty is None else checks.number("penalty", penalty)
        if not isinstance(settle, bool):
            raise InputError(f"settle must be true or false, got {settle!r}")
        self.settle = settle
        self.steps = checks.whole("steps", steps, 0)

    def forward(self, statistics: Statistics) -> LassoClustering:
        statistics = self._watched(statistics)
        search = Search(statistics, self.clusters or self.max_clusters)
        centres, variance, used = (part[:, 0] for part in search.fit(self._partition(search)[:, None], search.clusters))

        feature_units, outcome_units = search.feature_units, search.outcome_units * variance.sqrt()
        if self.penalty is not None:
            feature_units, outcome_units = torch.ones_like(feature_units), torch.ones_like(outcome_units)
        to_data = _ratios(feature_units, outcome_units)
        from_search = _ratios(search.feature_units, search.outcome_units) / to_data
        vectors, centres = search.alone * from_search, centres * from_search
        objective = Objective(rescale(statistics, feature_units, outcome_units), used, centres, self.penalty)
        errors = from_search * (variance / objective.plays_per_arm).sqrt()[:, None, None]

        vectors, centres = _descend(objective, vectors, centres, errors, self.steps)
        vectors, labels, fused = objective.fuse(vectors, centres)
        return LassoClustering(
            search.settle(labels, movable=~fused) if self.settle else torch.where(fused, labels, -1),
            search.clusters,
            vectors=(vectors * to_data * objective.played[..., None, None]).mT,
            centres=(centres * to_data * used[..., None, None]).mT,
            fused=fused,
            penalty=objective.log_penalty.exp()[:, 0],
            objective=objective(vectors, centres),
        )


def _descend(
    objective: Objective, vectors: Tensor, centres: Tensor, errors: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Improve `vectors` and `centres` by Adam, in steps scaled by `errors` [runs, 1, features, outputs].

    The variables are the centres and each arm's offset from the centre that fits it best at the start, so a
    fused arm moves with its centre. Adam alone would circle an offset of 0 and never land on it. So an offset
    that turns round is set to 0, and it stays there for as long as the penalty's grip outweighs the loss.
    """
    vectors, labels, _ = objective.fuse(vectors, centres)
    members = Clustering(labels, centres.shape[1]).memberships
    # Relative to Q, so that Adam's epsilon means the same in any unit.
    gradient_unit = errors / objective(vectors, centres).clamp(min=1e-100)[:, None, None, None]
    point = (torch.cat([vectors - _mix(members, centres), centres], 1) / errors).contiguous()
    momentum, power, count = torch.zeros_like(point), torch.zeros_like(point), torch.zeros((), device="cpu")
    arms = slice(vectors.shape[1])

    for step in range(steps):
        by_vector, by_centre, grip = objective.gradients(vectors, centres)
        excess = 1 - grip / torch.linalg.vector_norm(by_vector, dim=(2, 3)).clamp(min=1e-300)
        by_offset = by_vector * excess.clamp(min=0)[..., None, None]
        gradient = torch.cat([by_offset, by_centre + _mix(members.mT, by_vector)], 1).mul_(gradient_unit)
        before = point[:, arms].clone()
        # The functional form: building a `torch.optim.Adam` imports the compiler, which takes a second.
        adam([point], [gradient], [momentum], [power], [], [count], lr=_FIRST_STEP * (1 - step / steps), **_ADAM)
        turned = (point[:, arms] * before).sum((2, 3), keepdim=True) < 0
        point[:, arms].masked_fill_(turned, 0)
        momentum[:, arms].masked_fill_(turned, 0)
        offsets, centres = (point * errors).split(members.shape[1:], 1)
        vectors = offsets + _mix(members, centres)
    return vectors, centres


def _mix(weights: Tensor, coefficients: Tensor) -> Tensor:
    """[runs, n, k] times [runs, k, features, outputs]."""
    return (weights @ coefficients.flatten(2)).unflatten(2, coefficients.shape[2:])


def _ratios(feature_units: Tensor, outcome_units: Tensor) -> Tensor:
    """The unit of each coefficient, [runs, 1, features, outputs]."""
    return outcome_units[:, None, None, :] / feature_units[:, None, :, None]
