"""The simulator, with arms whose rewards change as it runs."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

from torchbandit import knapsack, limits
from torchbandit.core import checks
from torchbandit.environments.base import Optimum
from torchbandit.environments.synthetic import Synthetic
from torchbandit.errors import InputError

_KINDS = ("worsen", "improve", "down")
_ROUNDS_AT_ONCE, _SAMPLES = 1024, 16_384
_STRETCHES = 256
_TIE = 0.01  # a play whose net gain is within this share of its reward is one that the optimum may or may not make


class Drifting(Synthetic):
    """As `Synthetic`, but an arm's expected reward is multiplied by a level that changes once. Costs stay.

    The learner is not told: an arm that is down stays available, earns nothing and costs as before.

    Args:
        changes: the kinds, dealt in turn to the arms that change. An arm that does "worsen" goes from level 1 to
            1 - `size`, one that does "improve" goes the other way, and one that is "down" goes to 0 and back.
        changing: the share of the arms that change, rounded up. Each run draws which.
        size: how far a level falls or rises.
        earliest: each change begins at a round of its own, after this share of the horizon.
        latest: and it begins by this share.
        ramp: the share of the horizon that a change takes, in a straight line; 0 is abrupt.
        outage: the share of the horizon that an arm stays down, between its ramps.
        by_cluster: whether whole clusters change together, so that `changing` is a share of the clusters.

    Attributes:
        coefficients: the truth at level 1, [runs, arms, outputs, features].

    Example:
        >>> world = tb.environments.Drifting(arms=2, horizon=100, changes="down", changing=1, latest=0.3).start()
        >>> world.levels(torch.tensor([29, 30, 49, 50]))[0, :, 0].tolist()
        [1.0, 0.0, 0.0, 1.0]
    """

    capturable = True
    dips: Tensor  # [runs, arms, 3]: how far the level is below 1, the round that it starts to fall, and to rise
    _solved: tuple[Tensor, Tensor, Tensor] | None = None  # the runs' keys, OPT and its error, and how it accrues

    def __init__(
        self,
        arms: int = 20,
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
        changes: str | Sequence[str] = _KINDS,
        changing: float = 0.75,
        size: float = 0.5,
        earliest: float = 0.3,
        latest: float = 0.6,
        ramp: float = 0.0,
        outage: float = 0.2,
        by_cluster: bool = False,
    ) -> None:
        sizes = arms, clusters, features, resources, horizon
        super().__init__(*sizes, budget_rate, shares, spread, noise, distribution, dtype, separation=separation)
        kinds = [changes] if isinstance(changes, str) else changes
        if not isinstance(kinds, Sequence) or not kinds:
            raise InputError(f"changes must list one or more of {', '.join(_KINDS)}, got {changes!r}")
        self.changes = [checks.choice("changes", kind, *_KINDS) for kind in kinds]
        self.changing = checks.number("changing", changing, most=1)
        self.size = checks.number("size", size, most=1)
        self.earliest = checks.number("earliest", earliest, most=1)
        self.latest = checks.number("latest", latest, self.earliest, 1)
        self.ramp = checks.number("ramp", ramp, most=1)
        self.outage = checks.number("outage", outage, most=1)
        self.by_cluster = by_cluster

    def setup(self) -> None:
        super().setup()
        assert self.labels is not None
        horizon, count = self.problem.horizon, self.clusters if self.by_cluster else self.problem.arms
        order, when = self.stream.child("changes").uniform(2, count).unbind(1)
        turn = order.argsort(-1)
        kind = torch.tensor([_KINDS.index(kind) for kind in self.changes])[turn % len(self.changes)]
        _, improves, down = (kind == index for index in range(len(_KINDS)))
        begins = (horizon * (self.earliest + (self.latest - self.earliest) * when)).round()
        back = begins + round(horizon * (self.ramp + self.outage))
        depth = torch.full_like(begins, self.size).masked_fill(down, 1)
        depth = depth * (turn < math.ceil(self.changing * count - 1e-9))
        falls = begins.masked_fill(improves, -math.inf)
        rises = torch.where(improves, begins, back.masked_fill(~down, math.inf))
        dips = torch.stack([depth, falls, rises], -1)
        self.register_buffer("dips", dips.take_along_dim(self.labels[..., None], 1) if self.by_cluster else dips)

    def levels(self, rounds: Tensor) -> Tensor:
        """What each arm's expected reward is multiplied by in `rounds` [n], counted from 0: [runs, n, arms]."""
        return self._level(self.dips.unsqueeze(1), rounds.to(self.dips.device).unsqueeze(-1))

    def optimum(self) -> Optimum:
        """The best policy that foresees every change and has one budget for the horizon, so it saves for good times.

        It is found as in `Synthetic`, from rounds spread evenly over the horizon.
        """
        return Optimum(*self._solve()[0].clone())

    def cumulative_optimum(self, rounds: int, optimum: Optimum | None = None) -> Optimum:
        """What that policy expects to earn in the first `rounds` rounds."""
        place, accrued = self._elapsed(rounds) * _SAMPLES, self._solve()[1]
        before = min(int(place), _SAMPLES - 1)
        share = accrued[:, before].lerp(accrued[:, before + 1], place - before)
        return Optimum(*(part * share.to(part) for part in optimum or self.optimum()))

    def expected_totals(self) -> Tensor:
        horizon = self.problem.horizon
        count = min(horizon, _STRETCHES)
        sizes = {"runs": self.stream.runs, "arms": self.problem.arms, f"horizon / {count}": horizon // count}
        limits.check_product("the levels of a stretch", limits.CELLS, **sizes)
        stretches = list(pairwise(horizon * i // count for i in range(count + 1)))
        totals = torch.stack([self.coefficients.sum(-1) / 2 * (stop - start) for start, stop in stretches], 1)
        totals[..., 0] *= torch.stack([self.levels(torch.arange(*stretch)).mean(1) for stretch in stretches], 1)
        return totals

    def _means(self, round: int, arms: Tensor, contexts: Tensor) -> Tensor:
        means, runs = super()._means(round, arms, contexts), torch.arange(len(arms), device=arms.device).unsqueeze(1)
        means[..., 0] *= self._level(self.dips[runs, arms], round + torch.arange(arms.shape[1], device=arms.device))
        return means

    def _level(self, dips: Tensor, rounds: Tensor) -> Tensor:
        """`dips` [..., 3] in `rounds` [...]."""
        progress = ((rounds.unsqueeze(-1) + 1 - dips[..., 1:]) / max(1, self.ramp * self.problem.horizon)).clamp(0, 1)
        return 1 - dips[..., 0] * (progress[..., 0] - progress[..., 1])

    def _solve(self) -> tuple[Tensor, Tensor]:
        """OPT and its error [2, runs], and the share of it earned after each sampled round [runs, 1 + samples].

        It is kept, since every point of every learner's curve asks for it.
        """
        if self._solved is None or not torch.equal(self._solved[0], self.stream.keys):
            optima, accrued = zip(*map(self._solve_runs, self._batches(8)), strict=True)
            self._solved = self.stream.keys, torch.cat(optima, 1), torch.cat(accrued)
        return self._solved[1:]

    def _solve_runs(self, runs: slice) -> tuple[Tensor, Tensor]:
        problem, stream = self.problem, self.stream.child("optimum").select(runs)
        pace = problem.budget.to(stream.device) / problem.horizon

        def spaced(count: int) -> Tensor:
            return (2 * torch.arange(count, device=stream.device) + 1) * problem.horizon // (2 * count)

        def sample(index: int, rounds: Tensor) -> Tensor:
            """Mean outcomes [runs, rounds, arms, outputs] under fresh contexts."""
            contexts = stream.coarse(1, problem.arms, problem.features, len(rounds), start=index, dtype=torch.float64)
            means = (self.coefficients[runs] @ contexts[:, 0]).permute(0, 3, 1, 2)
            means[..., 0] *= self._level(self.dips[runs].unsqueeze(1), rounds.unsqueeze(-1))
            return means

        def best_plays(means: Tensor) -> Tensor:
            """The best arm's net gain and its reward, [2, runs, rounds]."""
            bills = (prices[:, None, None] @ means.permute(0, 2, 3, 1)[:, :, 1:]).squeeze(2).mT
            best, arm = (means[..., 0] - bills).max(2, keepdim=True)
            return torch.stack([best, means[..., 0].gather(2, arm)]).squeeze(-1)

        prices = knapsack.solve(sample(0, spaced(_ROUNDS_AT_ONCE)), pace).prices
        stretches = enumerate(spaced(_SAMPLES).split(_ROUNDS_AT_ONCE), 1)
        net, reward = torch.cat([best_plays(sample(index, rounds)) for index, rounds in stretches], -1)
        gains = net.clamp(min=0)
        value, error = gains.mean(1) + prices @ pace, gains.std(1) / math.sqrt(_SAMPLES)

        # The optimum makes every play that clearly pays, and of those that tie as many as bring it to its value.
        sure, tied = reward * (net > _TIE * reward), reward * (net.abs() <= _TIE * reward)
        earned = sure + tied * ((value - sure.mean(1)) / tied.mean(1).clamp(min=1e-300)).clamp(0, 1).unsqueeze(1)
        accrued = torch.nn.functional.pad((earned + 1e-300).cumsum(1), (1, 0))
        return problem.horizon * torch.stack([value, error]), accrued / accrued[:, -1:]
