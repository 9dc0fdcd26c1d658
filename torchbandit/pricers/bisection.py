"""The level of prices at which a sample of rounds would use its target."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.kernels.prices import LOWEST, MARGIN, NOTICEABLE, bisect_loop


@bisect_loop
def bisect(
    bonus: Tensor,
    outcomes: Tensor,
    caps: Tensor,
    allowed: Tensor,
    factors: Tensor,
    shares: Tensor,
    target: Tensor,
    enough: float,
    highest: float,
    halvings: int,
    most_ahead: float,
    fewest_plays: int,
) -> tuple[Tensor, ...]:
    """The lowest prices, in the proportions of `shares` [runs, resources], at which use stays within `target`.

    Args:
        bonus: [runs, rounds, arms]. It shares its dtype with the next two and with `factors`.
        outcomes: [runs, rounds, outputs, arms].
        caps: as in `Bounds`.
        allowed: bool [runs, rounds or 1, arms].
        factors: [rounds], on each round's prices.
        enough: what an arm must score to be played.
        highest: the logarithm of the highest level. At 0, spending at the pace costs all that a round is worth.
        most_ahead: the factor by which any one resource may pass its target, if the bill as a whole does not.
        fewest_plays: prices rise no further once no more than so many plays cost anything.

    Returns:
        The prices and the shares of the target that they use, each [runs, resources]. Then, each [runs, 1], whether
        too few plays cost anything to tell, whether any price is needed, and the most that a round earns.
    """
    worth, costs, rounds = outcomes[:, :, 0] + bonus, outcomes[:, :, 1:].minimum(caps), bonus.shape[1]
    if enough == -math.inf:  # no round is skipped, so only the differences between arms count
        least = worth.amin(-1, keepdim=True)
        worth = worth - least + MARGIN * least.abs()
    worth = worth.masked_fill(~allowed, -math.inf)
    unit = shares * worth.amax(-1).relu_().mean(-1, keepdim=True) / target

    # The no-op is one more arm. Each column is summed over the arms that win, and the last counts noticeable plays.
    worth = pad(worth, (0, 1), value=max(enough, torch.finfo(worth.dtype).min))
    charges = pad((costs * unit.to(costs.dtype)[:, None, :, None]).sum(2) * factors.unsqueeze(-1), (0, 1))
    used = costs.relu().mT / target[:, None, None]
    parts = used / most_ahead, (used * shares[:, None, None]).sum(-1, True), used.amax(-1, True) > NOTICEABLE
    columns = pad(torch.cat(parts, -1), (0, 0, 0, 1))

    def totals(level: Tensor) -> Tensor:
        arms = torch.addcmul(worth, charges, level.unsqueeze(-1), value=-1).argmax(-1)
        return columns.gather(2, arms[..., None, None].expand(-1, -1, 1, columns.shape[-1])).sum((1, 2))

    low = lowest = worth.new_full((len(worth), 1), math.exp(LOWEST))
    span = highest - LOWEST
    for _ in range(halvings):
        span /= 2
        sums = totals(middle := low * math.exp(span))
        low = torch.where((sums[:, :-1].amax(-1, True) > rounds) & (sums[:, -1:] > fewest_plays), middle, low)
    sums = totals(level := low * math.exp(span) * (low > lowest))
    earned = outcomes[:, :, 0].abs().amax(-1).mean(-1, keepdim=True).double()
    return unit * level, sums[:, :-2] * (most_ahead / rounds), sums[:, -1:] <= fewest_plays, level > 0, earned
