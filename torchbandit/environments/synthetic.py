"""The paper's model, with clusters that can be blurred."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchbandit import knapsack, limits
from torchbandit.core import checks
from torchbandit.core.devices import free_bytes
from torchbandit.core.problem import Problem
from torchbandit.core.stream import Stream
from torchbandit.environments.base import Environment, Optimum
from torchbandit.errors import InputError

SCENARIOS: dict[str, dict[str, Any]] = {
    "base": {},
    "loose": {"budget_rate": 0.5},
    "tight": {"budget_rate": 0.05},
    "short": {"horizon": 2_000},
    "clicks": {"distribution": "bernoulli"},
    "skewed": {"shares": (0.6, 0.25, 0.1, 0.05)},
    "blurred": {"spread": 0.3},
    "unclustered": {"spread": 1.0},
    "many": {"arms": 1_000, "clusters": 8, "features": 10, "budget_rate": 0.25},
}
_PRICING_ROUNDS, _VALUING_ROUNDS = 1024, 16_384
_CELLS_AT_ONCE = 2**23  # of contexts, on the CPU


class Synthetic(Environment):
    """Linear outcomes of contexts that are uniform on [0, 1]^m. Each run draws its own instance.

    A coefficient vector is Dirichlet(1, ..., 1) times U(0.5, 1), so every mean lies in [0, 1].
    The defaults are the scenario `base`; `SCENARIOS` has the settings of the others.

    Args:
        resources: how many budgets there are; 0 for none.
        budget_rate: B / T, for every resource.
        shares: the clusters' shares of the arms; equal if not given.
        spread: an arm's coefficients are (1 - spread) x its cluster's + spread x a fresh draw.
        noise: the deviation of uniform noise. It narrows near 0 and 1, since clipping would bias the mean.
        distribution: "uniform" noise around the mean, or "bernoulli" outcomes with that mean.
        dtype: of the contexts, and so of a learner's scores.
        separation: the paper's xi_1, the least distance between two clusters' vectors, for each outcome. The clusters
            then start from one draw and move apart, which keeps their mean outcome. If not given, each is drawn alone.

    Attributes:
        coefficients: the truth, [runs, arms, outputs, features].
    """

    capturable = True
    coefficients: Tensor

    def __init__(
        self,
        arms: int = 100,
        clusters: int = 4,
        features: int = 5,
        resources: int = 3,
        horizon: int = 20_000,
        budget_rate: float = 0.2,
        shares: Sequence[float] | None = None,
        spread: float = 0.0,
        noise: float = 0.1,
        distribution: Literal["uniform", "bernoulli"] = "uniform",
        dtype: Literal["float32", "float64"] = "float32",
        *,
        separation: float | None = None,
    ) -> None:
        super().__init__()
        budget = checks.number("budget_rate", budget_rate, strict=True) * checks.whole("horizon", horizon)
        resources = checks.whole("resources", resources, 0, limits.RESOURCES)
        problem = Problem(arms, features, horizon, [budget] * resources or None)
        self.problem = problem
        self.clusters = checks.whole("clusters", clusters, limit=limits.ARMS)
        self.shares = [1 / self.clusters] * self.clusters if shares is None else list(shares)
        total = sum(checks.number("shares", share, strict=True) for share in self.shares)
        if len(self.shares) != self.clusters or not math.isclose(total, 1, abs_tol=1e-6):
            raise InputError(f"shares must be {self.clusters} numbers, one per cluster, that sum to 1, got {shares}")
        self.spread = checks.number("spread", spread, most=1)
        self.noise = checks.number("noise", noise)
        self.distribution = checks.choice("distribution", distribution, "uniform", "bernoulli")
        self.dtype = getattr(torch, checks.choice("dtype", dtype, "float32", "float64"))
        self.separation = None if separation is None else self._reachable(separation)

    def setup(self) -> None:
        arms = self.problem.arms
        sizes = {
            "arms" if arms >= self.clusters else "clusters": max(arms, self.clusters),
            "features": self.problem.features,
        }
        limits.check_product(
            "the simulator", limits.CELLS, runs=self.stream.runs, **sizes, outputs=self.problem.outputs
        )
        edges = torch.tensor(self.shares[:-1], dtype=torch.float64).cumsum(0) * arms
        in_order = torch.bucketize(torch.arange(arms) + 0.5, edges)
        self.labels = in_order[self.stream.child("order").uniform(arms).argsort(-1)]
        centres = self._draw_centres().take_along_dim(self.labels[..., None, None], 1)
        self.register_buffer("coefficients", centres.lerp(self._draw_coefficients("arms", arms), self.spread))
        self.context_stream, self.noise_stream = self.stream.child("contexts"), self.stream.child("noise")

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, None]:
        problem = self.problem
        return self.context_stream.coarse(rounds, problem.arms, problem.features, start=round, dtype=self.dtype), None

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        means = self._means(round, arms, contexts)
        draws = self.noise_stream.uniform(arms.shape[1], self.problem.outputs, start=round)
        if self.distribution == "bernoulli":
            return (draws < means).double(), means[..., 0]
        half_width = torch.minimum(means, 1 - means).clamp_(max=self.noise * math.sqrt(3))
        return means + half_width * (2 * draws - 1), means[..., 0]

    def optimum(self) -> Optimum:
        """Monte Carlo through the dual: prices from one sample of rounds, their dual value from a larger one.

        `error` is the standard error of that value. Imperfect prices can only raise it, by a second-order term.
        """
        problem, stream = self.problem, self.stream.child("optimum")
        parts = [self._dual_value(stream.select(runs), self.coefficients[runs]) for runs in self._batches(4)]
        value, error = problem.horizon * torch.cat(parts, -1)
        return Optimum(value, error)

    def expected_totals(self) -> Tensor:
        """The mean context is 1/2 in every feature."""
        return self.coefficients.sum(-1).unsqueeze(1) * (self.problem.horizon / 2)

    def _batches(self, bytes_a_value: int) -> list[slice]:
        """The runs whose optima are solved together: a few on the CPU, and elsewhere as many as fit."""
        problem, runs = self.problem, self.stream.runs
        sizes = {"arms": problem.arms, "features and outputs": problem.features + problem.outputs}
        limits.check_product("the optimum's sample", limits.SIMULATED_VALUES, rounds=_PRICING_ROUNDS, **sizes)
        if self.stream.keys.is_cpu or (free := free_bytes(self.stream.device)) is None:
            size = 4 * _CELLS_AT_ONCE // (bytes_a_value * _PRICING_ROUNDS * problem.arms * problem.features)
        else:
            sample = 2 * bytes_a_value * _PRICING_ROUNDS * problem.arms * (problem.features + problem.outputs + 1)
            size = free // 2 // (sample + 64 * _VALUING_ROUNDS)
        return [slice(first, first + max(size, 1)) for first in range(0, runs, max(size, 1))]

    def _means(self, round: int, arms: Tensor, contexts: Tensor) -> Tensor:
        """The expected outcomes of the plays, [runs, rounds, outputs]."""
        runs = torch.arange(len(arms), device=arms.device).unsqueeze(1)
        return (self.coefficients[runs, arms] * contexts.unsqueeze(2)).sum(-1)

    def _dual_value(self, stream: Stream, coefficients: Tensor) -> Tensor:
        """OPT / T and its standard error for some runs, [2, runs]."""
        runs, arms, _, features = coefficients.shape
        pace = self.problem.budget.to(coefficients.device) / self.problem.horizon

        def sample(index: int) -> Tensor:
            return stream.coarse(1, arms, features, _PRICING_ROUNDS, start=index)[:, 0]

        prices = knapsack.solve((coefficients.float() @ sample(0)).permute(0, 3, 1, 2), pace).prices
        net = (coefficients[:, :, 0] - torch.einsum("rd,radm->ram", prices, coefficients[:, :, 1:])).float()
        samples = range(1, 1 + _VALUING_ROUNDS // _PRICING_ROUNDS)
        best = torch.cat([(net.unsqueeze(2) @ sample(index)).amax(1).view(runs, -1) for index in samples], -1)
        best = best.double().clamp(min=0)
        return torch.stack([best.mean(-1) + prices @ pace, best.std(-1) / math.sqrt(_VALUING_ROUNDS)])

    def _reachable(self, separation: float) -> float:
        """`separation`, if every instance has room for it. A vector's sum may be as low as 1/2."""
        clusters, features = self.clusters, self.problem.features
        if features == 1:
            raise InputError("separation needs at least 2 features, got 1")
        most = math.sqrt(0.5) / _lattice_steps(clusters, features)
        if checks.number("separation", separation) > most:
            raise InputError(
                f"separation must be at most {math.floor(most * 1e4) / 1e4:g} for {clusters} clusters in {features} "
                f"features, or a mean could leave [0, 1], got {separation!r}"
            )
        return float(separation)

    def _draw_centres(self) -> Tensor:
        """[runs, clusters, outputs, features]. With a separation, each leaves one draw for a point of its own."""
        if self.separation is None:
            return self._draw_coefficients("centres", self.clusters)
        outputs, features = self.problem.outputs, self.problem.features
        common, steps = self._draw_coefficients("centres", 1), _lattice_steps(self.clusters, features)
        picks = itertools.islice(itertools.combinations_with_replacement(range(features), steps), self.clusters)
        lattice = torch.stack([torch.tensor(each).bincount(minlength=features) for each in picks]).double() / steps
        shuffled = lattice[:, self.stream.child("corners").uniform(outputs, features).argsort(-1)].transpose(0, 1)
        total = common.sum(-1, keepdim=True)
        return common.lerp(total * shuffled, self.separation * steps / (math.sqrt(2) * total))

    def _draw_coefficients(self, purpose: str, count: int) -> Tensor:
        """[runs, count, outputs, features]."""
        draws = self.stream.child(purpose).uniform(count, self.problem.outputs, self.problem.features + 1)
        exponentials = -draws[..., 1:].log()
        return exponentials / exponentials.sum(-1, keepdim=True) * (1 + draws[..., :1]) / 2


def _lattice_steps(points: int, features: int) -> int:
    """The least n for which the simplex has so many `points` in multiples of 1 / n. Neighbours are √2 / n apart."""
    return next(n for n in itertools.count(1) if math.comb(n + features - 1, n) >= points)
