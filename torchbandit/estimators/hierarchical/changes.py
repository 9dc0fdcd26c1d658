"""Noticing that an arm has changed."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.kernels.changes import (
    CERTAIN,
    JUMPS,
    LONG_AGO,
    capped,
    log_ratio,
    propagated,
    recovery_hazard,
    update_loop,
)

_HAZARD = 0.15  # of a change in one of three arms while the rounds so far grow by a factor of e
_CROWDING = 1.7  # the power of the number of arms by which that falls, since every retry has its price
_FIRST_CALM, _LONGEST_CALM = 2000, 20_000  # rounds; the chance of a change falls only between them
_WORTH_FORGETTING = 0.5  # the smallest jump that drops an arm's earlier plays
_NEVER = -1e3  # log odds


class ChangeDetector(Stateful):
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
    time: Tensor

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        self.register_buffer("time", torch.zeros((), dtype=torch.float64))
        self.register_buffer("jumps", torch.tensor(JUMPS, dtype=torch.float64))
        self.register_buffer("since", self.jumps.new_zeros(runs, problem.outputs, problem.arms, len(JUMPS)))
        self.register_buffer("log_odds", self.since + _NEVER)
        self.register_buffer("fell", self.jumps.new_full((runs, problem.arms), LONG_AGO))

    def grow(self, arms: int) -> None:
        added = (0, 0, 0, arms)
        self.log_odds = pad(self.log_odds, added, value=_NEVER)
        self.since, self.fell = pad(self.since, added), pad(self.fell, (0, arms), value=LONG_AGO)

    def update(self, time: Tensor, arms: Tensor, residuals: Tensor, precisions: Tensor) -> None:
        """Take the `residuals` and `precisions` [runs, rows, outputs] of `arms` [runs, rows], up to `time`."""
        rate = _HAZARD * (3 / max(self.since.shape[2], 3)) ** _CROWDING / len(JUMPS)
        hazard = rate / (time + _FIRST_CALM).clamp(max=_LONGEST_CALM)
        times = torch.stack([self.time, time, (time - self.time).clamp(min=0.1), hazard])
        _update(self.log_odds, self.since, self.fell, self.jumps, arms, residuals, precisions, times)
        self.time = times[1]

    def retract(self, arms: Tensor, shifts: Tensor) -> None:
        """Targets of `arms` [runs, rows] were corrected by `shifts` [runs, rows, outputs], times their precisions.

        That takes back evidence and adds none: a conversion that is late is no fall, and a new bill is no rise.
        """
        evidence = (shifts.mT.unsqueeze(-1) * self.jumps).clamp(max=0)
        places = arms.clamp(min=0)[:, None, :, None].expand_as(evidence)
        self.log_odds = self.log_odds.scatter_add(2, places, evidence).clamp(min=_NEVER)

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the variance of each level's jump, and the chance of the largest rise: [runs, outputs, arms]."""
        odds = self.log_odds.exp()  # they are capped
        chances = odds / odds.sum(-1, keepdim=True).add_(1)
        mean = chances @ self.jumps
        return mean, (chances @ self.jumps.square() - mean.square()).clamp_(min=0), chances[..., -1]

    def take_changes(self) -> Tensor:
        """When each change that is now certain came, [runs, outputs, arms], or 0. Its odds start again."""
        log_odds, likeliest = self.log_odds.max(-1, keepdim=True)
        certain = (log_odds > CERTAIN) & (self.jumps[likeliest].abs() >= _WORTH_FORGETTING)
        self.log_odds = self.log_odds.masked_fill(certain, _NEVER)
        changes = (self.since.gather(-1, likeliest).ceil() * certain).squeeze(-1)
        falls = changes[:, 0].masked_fill(self.jumps[likeliest[:, 0, :, 0]] > 0, LONG_AGO)
        self.fell = torch.where(certain[:, 0, :, 0], falls, self.fell)
        return changes


@update_loop
def _update(
    log_odds: Tensor,
    since: Tensor,
    fell: Tensor,
    jumps: Tensor,
    arms: Tensor,
    residuals: Tensor,
    precisions: Tensor,
    times: Tensor,
) -> None:
    then, now, elapsed, hazard = times
    comeback = torch.zeros_like(since)
    comeback[:, 0] = recovery_hazard(jumps, fell.unsqueeze(-1), now)
    odds, onsets = propagated(log_odds, since, comeback, then, elapsed, hazard)
    evidence = log_ratio(residuals.mT.unsqueeze(-1), precisions.mT.unsqueeze(-1), jumps)
    log_odds.copy_(capped(odds.scatter_add_(2, arms.clamp(min=0)[:, None, :, None].expand_as(evidence), evidence)))
    since.copy_(onsets)
