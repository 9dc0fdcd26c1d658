"""How much memory a run of a learner takes, and so how many runs fit in a wave."""

import math
from dataclasses import dataclass
from typing import Self

import torch

from torchbandit import limits
from torchbandit.clusterers import CLUB, GaussianMixture, GivenClusters, OneCluster, OnePerArm
from torchbandit.core.devices import free_bytes
from torchbandit.environments import Environment
from torchbandit.estimators import ClusterRidge, Hierarchical, Logistic, Neural
from torchbandit.hierarchy.moves import padded_width
from torchbandit.learner import Learner
from torchbandit.numerics.grouped import chunk_length
from torchbandit.referee import Referee

_MOST_BYTES_ON_A_CPU = 2**30  # more runs at once are no faster there
_SHARE_OF_FREE = 0.5  # the rest is for the allocator's gaps, the kernels' own scratch, and a user's parts
_BYTES_PER_MODEL_CELL = 110  # at the peak of a refit
_CLUSTERS, _LONGEST_WAIT = 16, 64  # as the default parts have them


@dataclass(frozen=True)
class Footprint:
    """The sizes that a run's memory depends on.

    Attributes:
        block: the most rounds that are decided at once.
        precision: the bytes of a context's value.
        width: how many features the feature map gives.
        fitted: how many the estimator fits on.
        clustered: how many a refit's models have, or 0 if it only pools sums.
        kept: how many plays the estimator keeps whole.
        opening: how many contexts of forced rounds are kept.
    """

    arms: int
    features: int
    outputs: int
    block: int
    precision: int
    width: int
    fitted: int
    clustered: int
    clusters: int = _CLUSTERS
    kept: int = 0
    opening: int = 0

    @classmethod
    def of(cls, learner: Learner | Referee, environment: Environment, block: int | None) -> Self:
        """An agent from outside is taken for a linear model."""
        problem = environment.problem
        block = min(block or limits.longest_block(problem.arms, problem.features), problem.horizon)
        precision = 4 if getattr(environment, "dtype", None) is torch.float32 else 8
        sizes = problem.arms, problem.features, problem.outputs, block, precision
        if not isinstance(learner, Learner):
            return cls(*sizes, *[problem.features] * 3)
        estimator, clusterer, width = learner.estimator, learner.clusterer, learner.feature_map.width
        fitted = estimator.basis.width if isinstance(estimator, Hierarchical) else width
        pools = isinstance(estimator, ClusterRidge) and isinstance(clusterer, OneCluster | OnePerArm | GivenClusters)
        return cls(
            *sizes,
            width=width,
            fitted=fitted,
            clustered=0 if pools else fitted if isinstance(clusterer, GaussianMixture) else width,
            clusters=problem.arms if isinstance(clusterer, CLUB | OnePerArm) else _CLUSTERS,
            kept=estimator.buffer if isinstance(estimator, Hierarchical | Logistic | Neural) else 0,
            opening=learner.explorer.forced_rounds * learner.opening.candidates.shape[1],
        )

    def runs_within(self, memory: int, device: torch.device) -> int:
        """How many runs fit in `memory` bytes and within a learner's own limits, and at least one."""
        models = limits.MODEL_CELLS // (self.arms * self.outputs * self.width**2)
        memberships = limits.MEMBERSHIPS // (self.arms * self.clusters)
        return max(1, min(memory // self.peak_bytes(device), models, memberships))

    def peak_bytes(self, device: torch.device) -> int:
        """What a run keeps, and the largest of its temporaries. A CPU makes outer products for a few runs at a time."""
        deciding, adding, restating = self._deciding(), self._adding(), self._restating()
        if device.type != "cpu":
            adding, restating = adding + self._products_of_adding(), restating + self._products_of_restating()
        return self._state() + max(deciding, adding, restating, self._clustering())

    def _state(self) -> int:
        sums = self.arms * (self.width + self.outputs + 1) ** 2
        models = 4 * self.arms * self.outputs * (self.fitted + 1) ** 2
        plays = 2.5 * self.kept * (self.width + self.outputs + 4)  # up to twice the buffer, with room to grow
        contexts = 3 * self.block * self.arms * self.features  # a block's, and those that a simulator draws ahead
        return int(8 * (sums + models + plays)) + self.precision * (contexts + self.opening * self.width)

    def _deciding(self) -> int:
        scoring = self.block * self.arms * (self.features + self.width + 2 * self.fitted + 4 * self.outputs + 8)
        return self.precision * max(scoring, self.opening * (self.width + 2 * self.outputs))

    def _adding(self) -> int:
        return 8 * 4 * (self.block + _LONGEST_WAIT) * self.outputs * (self.width + 1)

    def _products_of_adding(self) -> int:
        """`Memory.add` makes them, and so does an estimator that keeps plays, for each outcome."""
        cells = max((self.width + self.outputs + 1) ** 2, bool(self.kept) * self.outputs * (self.fitted + 1) ** 2)
        return 8 * max(map(self._products, range(1, self.block + _LONGEST_WAIT + 1))) * cells

    def _clustering(self) -> int:
        """A refit has matrices for each arm and cluster, and three for each pair of clusters that it might merge."""
        clusters = min(self.arms, _CLUSTERS)
        fitting = _BYTES_PER_MODEL_CELL * (self.arms + clusters)
        merging = _BYTES_PER_MODEL_CELL * self.arms + 8 * 3 * math.comb(padded_width(clusters), 2)
        return max(fitting, merging) * self.outputs * self.clustered**2 + 32 * self.arms * self.clusters

    def _restating(self) -> int:
        """At a refit, the kept plays in the old units and the new, joined and packed, and four sums of them."""
        size = self.fitted + 1
        points = self.kept * (8 * self.outputs * size + 2 * self.width)
        return 8 * (points + bool(self.kept) * self.arms * self.outputs * 4 * size**2)

    def _products_of_restating(self) -> int:
        return 8 * self._products(self.kept) * self.outputs * (self.fitted + 1) ** 2

    def _products(self, plays: int) -> int:
        """How many matrices `add_products` makes: one for each play, or for each chunk of an arm's plays."""
        length = chunk_length(plays, self.arms)
        return plays // length + self.arms if length > 1 else plays


def bytes_for_a_wave(device: torch.device, neighbours: int = 1) -> int:
    """What one process may plan to use. The `neighbours` on a node, itself included, share the CPU's memory."""
    if (free := free_bytes(device)) is None:
        return _MOST_BYTES_ON_A_CPU
    usable = int(_SHARE_OF_FREE * free)
    return min(usable // neighbours, _MOST_BYTES_ON_A_CPU) if device.type == "cpu" else usable
