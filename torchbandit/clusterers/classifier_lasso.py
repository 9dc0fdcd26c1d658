"""The classifier-Lasso of Su, Shi and Phillips, which the paper clusters with."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.clusterers.k_regressions import KRegressions, Search
from torchbandit.clusterers.lasso_objective import Objective, descend, distances_to
from torchbandit.clusterers.regressions import pool, regress, rescale
from torchbandit.core import checks
from torchbandit.core.statistics import Statistics
from torchbandit.errors import InputError


@dataclass(frozen=True, kw_only=True)
class LassoClustering(Clustering):
    """A clustering and the fit behind it. Coefficients are in the data's units, for the outcomes in `on`.

    Attributes:
        vectors: [runs, arms, outputs, features]; 0 for an arm with no plays.
        centres: [runs, clusters, outputs, features]; 0 for a cluster that the run does not use.
        post_lasso: in the shape of `centres`, least squares on the pooled plays of the arms with each label.
        fused: bool [runs, arms], whether an arm's vector is exactly its cluster's centre.
        penalty: lambda_1, [runs].
        objective: Q at `vectors` and `centres`, [runs].
    """

    vectors: Tensor
    centres: Tensor
    post_lasso: Tensor
    fused: Tensor
    penalty: Tensor
    objective: Tensor


class ClassifierLasso(KRegressions):
    """Gives every arm its own vector, and a penalty that pulls each onto one of C centres.

        Q = sum of squared residuals / (2 plays) + penalty x mean over arms of prod_c ||vector - centre_c||

    Q is not convex. By default Adam starts from the partition of `KRegressions`, which also places the arms that do
    not fuse, so the penalty decides few labels. With `start="arms"` and `settle="nearest"` it decides them alone.
    A `penalty` or an array of centres is in the data's own units, so with either it leaves the estimator's aside.

    Args:
        clusters, on, max_clusters, starts: as for `KRegressions`.
        penalty: lambda_1, for Q in the data's own units. If None it is set from the data, and Q is taken
            with each feature in units of its root mean square and each outcome in units of its noise.
        settle: where an arm that did not fuse goes. True: where k-regressions puts it. "nearest": to the centre
            nearest its vector. False: nowhere, as in the paper, and its label is -1.
        steps: of Adam.
        learning_rate: Adam's first step, in standard errors of an arm's coefficient. It falls evenly to 0.
        start: the first centres. "k_regressions": those of its partition. "arms": the least squares of C arms that
            lie far apart. Or an array, [clusters, outputs, features] in the data's units, perhaps with `runs` first.
        hold_apart: whether a centre follows its own arms only. If not it follows Q's whole gradient, which finds
            a lower Q but can merge the centres of groups that overlap.
    """

    thread_safe, stochastic = True, False

    def __init__(
        self,
        clusters: int | None = None,
        on: Literal["reward", "all"] | int = "all",
        penalty: float | None = None,
        *,
        settle: bool | Literal["nearest"] = True,
        steps: int = 50,
        learning_rate: float = 0.15,
        start: Literal["k_regressions", "arms"] | ArrayLike = "k_regressions",
        hold_apart: bool = True,
        max_clusters: int = 8,
        starts: int = 4,
    ) -> None:
        super().__init__(clusters, on, max_clusters=max_clusters, starts=starts)
        self.penalty = None if penalty is None else checks.number("penalty", penalty)
        if not isinstance(settle, bool) and settle != "nearest":
            raise InputError(f'settle must be true, false or "nearest", got {settle!r}')
        if not isinstance(hold_apart, bool):
            raise InputError(f"hold_apart must be true or false, got {hold_apart!r}")
        self.settle, self.hold_apart = settle, hold_apart
        self.steps = checks.whole("steps", steps, 0)
        self.learning_rate = checks.number("learning_rate", learning_rate, strict=True)
        self.start = checked_start(start, self.clusters)
        if isinstance(self.start, Tensor):
            self.clusters = self.start.shape[1]

    def setup(self) -> None:
        self._check_start(self.stream.runs, len(self._columns(self.problem.outputs)), self.problem.features)

    def forward(self, statistics: Statistics) -> LassoClustering:
        in_own_units = self.penalty is not None or isinstance(self.start, Tensor)
        data = self._watched(statistics.by_outcome() if in_own_units else statistics.evidence())
        search = Search(data, self.clusters or self.max_clusters)
        self._check_start(statistics.runs, search.outputs, search.features)
        search_to_data = _ratios(search.feature_units, search.outcome_units)
        centres, variance, used = self._first_centres(search, search_to_data, statistics)

        feature_units, outcome_units = search.feature_units, search.outcome_units * variance.sqrt()
        if self.penalty is not None:
            feature_units, outcome_units = torch.ones_like(feature_units), torch.ones_like(outcome_units)
        to_data = _ratios(feature_units, outcome_units)
        from_search = search_to_data / to_data
        vectors, centres = search.alone * from_search, centres * from_search
        objective = Objective(rescale(data, feature_units, outcome_units), used, centres, self.penalty)
        errors = from_search * (variance / objective.plays_per_arm).sqrt()[:, None, None]

        rates = [self.learning_rate * (1 - step / self.steps) for step in range(self.steps)]
        rough = isinstance(self.start, Tensor) or self.start == "arms"
        vectors, centres = descend(
            objective, vectors, centres, errors, rates, hold_apart=self.hold_apart, regroup=rough
        )
        vectors, labels, fused = objective.fuse(vectors, centres)
        if self.settle == "nearest":
            labels = torch.where(fused, labels, objective.nearest(vectors, centres))
        else:
            labels = search.settle(labels, movable=~fused) if self.settle else torch.where(fused, labels, -1)
        return LassoClustering(
            labels,
            search.clusters,
            vectors=(vectors * to_data * objective.played[..., None, None]).mT,
            centres=(centres * to_data * used[..., None, None]).mT,
            post_lasso=(regress(pool(search.data, labels, search.clusters)) * search_to_data).mT,
            fused=fused,
            penalty=objective.log_penalty.exp()[:, 0],
            objective=objective(vectors, centres),
        )

    def _first_centres(self, search: Search, to_data: Tensor, statistics: Statistics) -> tuple[Tensor, ...]:
        """In `search`'s units: centres [runs, C, features, outputs], noise variance [runs, outputs], used [runs, C]."""
        if isinstance(self.start, Tensor):
            centres = self.start.to(to_data.device).mT / to_data
            return centres, search.variance_alone(), torch.ones_like(centres[..., 0, 0], dtype=torch.bool)
        if self.start == "k_regressions":
            labels = self._partition(search, statistics)
            return tuple(part[:, 0] for part in search.fit(labels[:, None], search.clusters))
        variance = search.variance_alone()
        noise = variance.sqrt()[:, None, None]
        draws = self.stream_for(statistics).uniform(search.clusters, self.starts)
        seeds, used = spread_seeds(search.alone / noise, search.data.plays, draws)
        return seeds * noise, variance, used

    def _check_start(self, runs: int, outputs: int, features: int) -> None:
        if isinstance(self.start, Tensor):
            checks.shape("start", self.start, runs=(1, runs), clusters=None, outputs=outputs, features=features)


def _ratios(feature_units: Tensor, outcome_units: Tensor) -> Tensor:
    """The unit of each coefficient, [runs, 1, features, outputs]."""
    return outcome_units[:, None, None, :] / feature_units[:, None, :, None]


def checked_start(start: Any, clusters: int | None) -> str | Tensor:
    """The argument `start`: a name, or centres as float64 [runs or 1, clusters, outputs, features]."""
    if isinstance(start, str):
        if checks.choice("start", start, "k_regressions", "arms") == "arms" and clusters is None:
            raise InputError('start="arms" needs `clusters`, since the criterion that chooses it runs k-regressions')
        return start
    centres = checks.tensor("start", start).double().clone()
    if centres.ndim != 4:
        checks.shape("start", centres, clusters=clusters, outputs=None, features=None)
        centres = centres[None]
    checks.shape("start", centres, runs=None, clusters=clusters, outputs=None, features=None)
    checks.magnitude("start", centres)
    if ((distances_to(centres, centres) == 0).sum(-1) > 1).any():
        raise InputError("start must have centres that differ, got two that are equal")
    return centres


def spread_seeds(vectors: Tensor, plays: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Some arms' own vectors, far from each other, by greedy k-means++ with each arm weighted by its plays.

    `vectors` [runs, arms, features, outputs], `plays` [runs, arms], uniform `draws` [runs, clusters, tries]
    -> the seeds [runs, clusters, features, outputs], and whether each is a new one, bool [runs, clusters].
    """
    seeds, used = [], []
    gaps = torch.full_like(plays, torch.inf)  # squared, from each arm to its nearest seed
    for cluster, tries in enumerate(draws.unbind(1)):
        odds = (plays * gaps if cluster else plays).cumsum(-1)
        picks = torch.searchsorted(odds, tries * odds[:, -1:])
        candidates = vectors.take_along_dim(picks[..., None, None], 1)
        after = torch.minimum(gaps.unsqueeze(-1), distances_to(vectors, candidates).square())
        best = (plays.unsqueeze(-1) * after).sum(1).argmin(-1)[:, None, None]
        gaps = after.take_along_dim(best, 2)[..., 0]
        seeds.append(candidates.take_along_dim(best[..., None], 1))
        used.append(odds[:, -1] > 0)
    return torch.cat(seeds, 1), torch.stack(used, 1)
