"""Noticing that an arm has changed."""

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbandit.core.stateful import Stateful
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
        """Take the `residuals` and `precisions` [runs, outputs, rows] of `arms` [runs, rows], up to `time`."""
        rate = _HAZARD * (3 / max(self.since.shape[2], 3)) ** _CROWDING / len(_JUMPS)
        hazards = torch.full_like(self.since, rate / min(time + _FIRST_CALM, _LONGEST_CALM))
        hazards[:, 0, :, -1] += _COMEBACK / (time - self.fell + _SHORTEST_OUTAGE)
        chance = hazards.mul_(max(time - self.time, 0.1)).log_()
        self.since.lerp_(torch.full_like(self.since, self.time), (chance - self.log_odds).sigmoid())
        self.time = time

        # No one value counts for more than a few deviations, or a rare click would look like a change.
        residuals, scales = residuals.unsqueeze(-1), precisions.sqrt().unsqueeze(-1)
        evidence = _huber(residuals * scales) - _huber((residuals - self.jumps) * scales)
        evidence /= (evidence.amax(-1, keepdim=True) / (_LARGEST_SURPRISE**2 / 2)).clamp_(min=1)
        cells = arms.clamp(min=0)[:, None, :, None].expand_as(evidence)
        self.log_odds = (softplus(self.log_odds - chance) + chance).scatter_add_(2, cells, evidence)
        self.log_odds -= (self.log_odds.amax(-1, keepdim=True) - 2 * _CERTAIN).relu()  # or they would never come down

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the variance of each level's jump, and the chance of the largest rise: [runs, outputs, arms]."""
        chances = pad(self.log_odds, (0, 1)).softmax(-1)[..., :-1]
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


def _huber(deviations: Tensor) -> Tensor:
    inner = deviations.clamp(-_LARGEST_SURPRISE, _LARGEST_SURPRISE)
    return inner * (deviations - inner / 2)
