"""The loop of the change detector, and the formulas that it shares with torch."""

from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import load_few, store, zeros_few
from torchbandit.kernels.rows import index

JUMPS = (-2.0, -1.0, -0.5, -0.25, 0.25, 0.5, 1.0, 2.0)  # in deviations of the target
_COMEBACK = 0.3  # of a reward that fell, while the rounds since then grow by a factor of e
_SHORTEST_OUTAGE, LONG_AGO = 50, -1e15  # rounds
_LARGEST_SURPRISE = 3.0  # deviations
CERTAIN = 10.0  # log odds


@inlined
def propagated(
    log_odds: Tensor, since: Tensor, comeback: Tensor, then: Tensor, elapsed: Tensor, hazard: Tensor
) -> tuple[Tensor, Tensor]:
    """The odds and `since` after a time in which a jump may have come. `comeback` adds to the `hazard` of a round."""
    chance = torch.log((comeback + hazard) * elapsed)
    return softplus(log_odds - chance) + chance, since + (then - since) * torch.sigmoid(chance - log_odds)


@inlined
def recovery_hazard(jumps: Tensor, fell: Tensor, now: Tensor) -> Tensor:
    return torch.where(jumps == JUMPS[-1], _COMEBACK / (now - fell + _SHORTEST_OUTAGE), 0.0)


@inlined
def log_ratio(residual: Tensor, precision: Tensor, jumps: Tensor) -> Tensor:
    """For each jump. No one value counts for more than a few deviations, or a rare click would look like a change."""
    scale = torch.sqrt(precision)
    evidence = _huber(residual * scale) - _huber((residual - jumps) * scale)
    return evidence / torch.clamp_min(torch.amax(evidence, -1, True) / (_LARGEST_SURPRISE**2 / 2), 1.0)


@inlined
def _huber(deviations: Tensor) -> Tensor:
    inner = torch.clamp_max(torch.clamp_min(deviations, -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
    return inner * (deviations - inner / 2)


@inlined
def capped(log_odds: Tensor) -> Tensor:
    """Odds are capped, so that later plays can still bring them down."""
    return log_odds - torch.clamp_min(torch.amax(log_odds, -1, True) - 2 * CERTAIN, 0.0)


@kernel()
def update_loop(
    first: int,
    last: int,
    log_odds: Annotated[Array, "changed float64[runs, outputs, arms, 8]"],
    since: Annotated[Array, "changed float64[runs, outputs, arms, 8]"],
    fell: Annotated[Array, "float64[runs, arms]"],
    jumps: Annotated[Array, "float64[8]"],
    arms: Annotated[Array, "int64[runs, rows]"],
    residuals: Annotated[Array, "float64[runs, rows, outputs]"],
    precisions: Annotated[Array, "float64[runs, rows, outputs]"],
    clock: Annotated[Array, "float64[4]"],
) -> None:
    then, now, elapsed, hazard = clock[0], clock[1], clock[2], clock[3]
    sizes, zero = load_few(jumps, (0,)), zeros_few(jumps)
    for run in range(first, last):
        for output in range(log_odds.shape[1]):
            odds, times = log_odds[run, output], since[run, output]
            for arm in range(len(odds)):
                comeback = zero if output else recovery_hazard(sizes, fell[run, arm], now)
                aged = propagated(load_few(odds, (arm, 0)), load_few(times, (arm, 0)), comeback, then, elapsed, hazard)
                store(odds, (arm, 0), aged[0])
                store(times, (arm, 0), aged[1])
            for row in range(arms.shape[1]):
                evidence = log_ratio(zero + residuals[run, row, output], zero + precisions[run, row, output], sizes)
                cell = index(arms[run, row], len(odds)), 0
                store(odds, cell, load_few(odds, cell) + evidence)
            for arm in range(len(odds)):
                store(odds, (arm, 0), capped(load_few(odds, (arm, 0))))
