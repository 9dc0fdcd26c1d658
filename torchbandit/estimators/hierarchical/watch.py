"""Noticing that an arm has changed."""

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbandit.core.stateful import Stateful
from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import load_few, store, zeros_few
from torchbandit.kernels.rows import index
from torchbandit.problem import Problem

_JUMPS = (-2.0, -1.0, -0.5, -0.25, 0.25, 0.5, 1.0, 2.0)  # in deviations of the target
_HAZARD = 0.15  # of a change in one of three arms while the rounds so far grow by a factor of e
_CROWDING = 1.7  # the power of the number of arms by which that falls, since every retry has its price
_FIRST_CALM, _LONGEST_CALM = 2000, 20_000  # rounds; the chance of a change falls only between them
_COMEBACK = 0.3  # of a reward that fell, while the rounds since then grow by a factor of e
_SHORTEST_OUTAGE, _LONG_AGO = 50, -1e15  # rounds
_LARGEST_SURPRISE = 3.0  # deviations
_CERTAIN = 10.0  # log odds
_WORTH_FORGETTING = 0.5  # the smallest jump that drops an arm's earlier plays
_NEVER = -1e3  # log odds


class Watch(Stateful):
    """Shiryaev's odds (1963) that an arm's level has jumped since the plays that its model rests on.

    The odds grow while an arm is not played, which in time earns it another try. Surprises raise them, and ordinary
    outcomes bring them down. A change is taken as equally likely in each doubling of the rounds so far.
    A fall may be an outage, so the largest rise is likelier after one, and the arm is retried ever less often.

    Attributes:
        log_odds: [runs, outputs, arms, jumps].
        since: the same shape, the time at which each jump is expected to have come.
        fell: [runs, arms], when each reward fell, if that was its latest change.
    """

    log_odds: Tensor
    since: Tensor
    fell: Tensor
    jumps: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.time = 0
        self.register_buffer("jumps", torch.tensor(_JUMPS, dtype=torch.float64))
        self.register_buffer("since", self.jumps.new_zeros(runs, problem.outputs, problem.arms, len(_JUMPS)))
        self.register_buffer("log_odds", self.since + _NEVER)
        self.register_buffer("fell", self.jumps.new_full((runs, problem.arms), _LONG_AGO))

    def grow(self, arms: int) -> None:
        added = (0, 0, 0, arms)
        self.log_odds = pad(self.log_odds, added, value=_NEVER)
        self.since, self.fell = pad(self.since, added), pad(self.fell, (0, arms), value=_LONG_AGO)

    def update(self, time: int, arms: Tensor, residuals: Tensor, precisions: Tensor) -> None:
        """Take the `residuals` and `precisions` [runs, rows, outputs] of `arms` [runs, rows], up to `time`."""
        rate = _HAZARD * (3 / max(self.since.shape[2], 3)) ** _CROWDING / len(_JUMPS)
        times = float(self.time), float(time), rate / min(time + _FIRST_CALM, _LONGEST_CALM)
        _update(self.log_odds, self.since, self.fell, self.jumps, arms, residuals, precisions, *times)
        self.time = time

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the variance of each level's jump, and the chance of the largest rise: [runs, outputs, arms]."""
        odds = self.log_odds.exp()  # they are capped
        chances = odds / odds.sum(-1, keepdim=True).add_(1)
        mean = chances @ self.jumps
        return mean, (chances @ self.jumps.square() - mean.square()).clamp_(min=0), chances[..., -1]

    def take_changes(self) -> Tensor:
        """When each change that is now certain came, [runs, outputs, arms], or 0. Its watch starts again."""
        log_odds, likeliest = self.log_odds.max(-1, keepdim=True)
        certain = (log_odds > _CERTAIN) & (self.jumps[likeliest].abs() >= _WORTH_FORGETTING)
        self.log_odds = self.log_odds.masked_fill(certain, _NEVER)
        changes = (self.since.gather(-1, likeliest).ceil() * certain).squeeze(-1)
        falls = changes[:, 0].masked_fill(self.jumps[likeliest[:, 0, :, 0]] > 0, _LONG_AGO)
        self.fell = torch.where(certain[:, 0, :, 0], falls, self.fell)
        return changes


@inlined
def _aged(
    log_odds: Tensor, since: Tensor, comeback: Tensor, then: float, now: float, hazard: float
) -> tuple[Tensor, Tensor]:
    """The odds and `since` after a time in which a jump may have come. `comeback` adds to the `hazard` of a round."""
    chance = torch.log((comeback + hazard) * max(now - then, 0.1))
    return softplus(log_odds - chance) + chance, since + (then - since) * torch.sigmoid(chance - log_odds)


@inlined
def _comeback(jumps: Tensor, fell: Tensor, now: float) -> Tensor:
    return torch.where(jumps == _JUMPS[-1], _COMEBACK / (now - fell + _SHORTEST_OUTAGE), 0.0)


@inlined
def _evidence(residual: Tensor, precision: Tensor, jumps: Tensor) -> Tensor:
    """For each jump. No one value counts for more than a few deviations, or a rare click would look like a change."""
    scale = torch.sqrt(precision)
    evidence = _huber(residual * scale) - _huber((residual - jumps) * scale)
    return evidence / torch.clamp_min(torch.amax(evidence, -1, True) / (_LARGEST_SURPRISE**2 / 2), 1.0)


@inlined
def _huber(deviations: Tensor) -> Tensor:
    inner = torch.clamp_max(torch.clamp_min(deviations, -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
    return inner * (deviations - inner / 2)


@inlined
def _capped(log_odds: Tensor) -> Tensor:
    """Or they would never come down."""
    return log_odds - torch.clamp_min(torch.amax(log_odds, -1, True) - 2 * _CERTAIN, 0.0)


@kernel(
    log_odds="changed float64[runs, outputs, arms, 8]",
    since="changed float64[runs, outputs, arms, 8]",
    fell="float64[runs, arms]",
    jumps="float64[8]",
    arms="int64[runs, rows]",
    residuals="float64[runs, rows, outputs]",
    precisions="float64[runs, rows, outputs]",
    then=float,
    now=float,
    hazard=float,
)
def _update_loop(
    first: int,
    last: int,
    log_odds: Array,
    since: Array,
    fell: Array,
    jumps: Array,
    arms: Array,
    residuals: Array,
    precisions: Array,
    then: float,
    now: float,
    hazard: float,
) -> None:
    sizes, zero = load_few(jumps, (0,)), zeros_few(jumps)
    for run in range(first, last):
        for output in range(log_odds.shape[1]):
            odds, times = log_odds[run, output], since[run, output]
            for arm in range(len(odds)):
                comeback = zero if output else _comeback(sizes, fell[run, arm], now)
                aged = _aged(load_few(odds, (arm, 0)), load_few(times, (arm, 0)), comeback, then, now, hazard)
                store(odds, (arm, 0), aged[0])
                store(times, (arm, 0), aged[1])
            for row in range(arms.shape[1]):
                evidence = _evidence(zero + residuals[run, row, output], zero + precisions[run, row, output], sizes)
                cell = index(arms[run, row], len(odds)), 0
                store(odds, cell, load_few(odds, cell) + evidence)
            for arm in range(len(odds)):
                store(odds, (arm, 0), _capped(load_few(odds, (arm, 0))))


@_update_loop
def _update(
    log_odds: Tensor,
    since: Tensor,
    fell: Tensor,
    jumps: Tensor,
    arms: Tensor,
    residuals: Tensor,
    precisions: Tensor,
    then: float,
    now: float,
    hazard: float,
) -> None:
    comeback = torch.zeros_like(since)
    comeback[:, 0] = _comeback(jumps, fell.unsqueeze(-1), now)
    odds, times = _aged(log_odds, since, comeback, then, now, hazard)
    evidence = _evidence(residuals.mT.unsqueeze(-1), precisions.mT.unsqueeze(-1), jumps)
    log_odds.copy_(_capped(odds.scatter_add_(2, arms.clamp(min=0)[:, None, :, None].expand_as(evidence), evidence)))
    since.copy_(times)
