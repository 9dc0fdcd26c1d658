"""The level of prices at which a sample of rounds would use its target."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, TILE, load, load_tile, store, zeros_tile
from torchbandit.numerics.sequences import dithered
from torchbandit.pricers.billing import bill, bills, counted

_LOWEST, _HIGHEST = -14.0, 3.0  # logarithms of a level; at 0, spending at the pace costs all that a round is worth
_HALVINGS = 14
_FEWEST_PLAYS = 3  # in a whole window; it cannot show a lower rate
_NOTICEABLE = 0.1  # of the target: a play that uses less does not count among those
_MARGIN = 0.01  # of the worst arm's worth, which is left to it where no round may be skipped
MOST_AHEAD = 1.15  # of any one resource's use over its target


def excess(used: Tensor, shares: Tensor) -> Tensor:
    """How far the shares of the target that are `used` [..., resources] go beyond it, [..., 1]. 1 is on target."""
    return (used * shares).sum(-1, keepdim=True).maximum(used.amax(-1, keepdim=True) / MOST_AHEAD)


@inlined
def _tabulate(
    scores: Array,
    expected: Array,
    caps: Array,
    quoted: Array,
    allowed: Array,
    unit: Array,
    skips: bool,
    table: Array,
    rows: Array,
) -> tuple[float, float]:
    """Write one run's worth and bill to `table` [2, arms, rounds]. Gives the mean of the best worth and reward."""
    (rounds, arms), worth, earned = scores.shape, 0.0, 0.0
    for round in range(rounds):
        for arm in range(0, arms, LANES):
            refund, charge = bills(expected[round], caps[round], quoted, unit, arm)
            store(rows, (0, arm), load(scores, (round, arm)) + refund)
            store(rows, (1, arm), charge * dithered(round / max(rounds - 1, 1)))
        floor, best, most = 0.0 if skips else math.inf, 0.0, 0.0
        for arm in range(0 if skips else arms):
            floor = min(floor, rows[0, arm] - _MARGIN * abs(rows[0, arm]))
        for arm in range(arms):
            value = rows[0, arm] - floor if allowed[round, arm] else -math.inf
            table[0, arm, round], table[1, arm, round] = value, rows[1, arm]
            best, most = max(best, value), max(most, abs(expected[round, 0, arm]))
        worth, earned = worth + best, earned + most
    return worth / rounds, earned / rounds


@inlined
def _use(
    table: Array, level: float, enough: float, expected: Array, caps: Array, target: Array, used: Array, leaders: Array
) -> int:
    """Write the shares of the target that one run uses at `level`. Gives how many plays are noticeable."""
    rounds, plays = len(leaders), 0
    for start in range(0, rounds, TILE):
        best, leader = zeros_tile(table) - math.inf, zeros_tile(table) - 1
        for arm in range(table.shape[1]):
            score = load_tile(table, (0, arm, start)) - level * load_tile(table, (1, arm, start))
            best, leader = torch.clamp_min(best, score), torch.where(score > best, arm, leader)
        store(leaders, (start,), torch.where(best >= enough, leader, -1))
    for resource in range(len(used)):
        used[resource] = 0
    for round in range(rounds):
        arm, noticed = int(leaders[round]), False
        for resource in range(len(used) if arm >= 0 else 0):
            cost = min(max(expected[round, 1 + resource, arm], 0), caps[round, resource, arm])
            used[resource] += cost
            noticed |= cost > _NOTICEABLE * target[resource]
        plays += noticed
    for resource in range(len(used)):
        used[resource] /= rounds * target[resource]
    return plays


@kernel(
    scores="real[runs, rounds, arms]",
    expected="real[runs, rounds, resources+1, arms]",
    caps="view real[runs|1, rounds|1, resources, arms]",
    quoted="float64[runs, resources]",
    allowed="view bool[runs, rounds|1, arms]",
    shares="float64[runs, resources]",
    target="float64[runs, resources]",
    prices="new float64[runs, resources]",
    used="new float64[runs, resources]",
    sparse="new bool[runs, 1]",
    priced="new bool[runs, 1]",
    earned="new float64[runs, 1]",
    table="scratch real[2, arms, rounds]",
    rows="scratch real[3, arms+rounds]",
    enough=float,
)
def _solved_loop(
    first: int,
    last: int,
    scores: Array,
    expected: Array,
    caps: Array,
    quoted: Array,
    allowed: Array,
    shares: Array,
    target: Array,
    prices: Array,
    used: Array,
    sparse: Array,
    priced: Array,
    earned: Array,
    table: Array,
    rows: Array,
    enough: float,
) -> None:
    rounds, resources = scores.shape[1], range(shares.shape[1])
    for run in range(first, last):
        unit, use, outcomes = prices[run], used[run], expected[run]
        for resource in resources:
            unit[resource] = shares[run, resource] / target[run, resource]
        worth, earned[run, 0] = _tabulate(
            scores[run], outcomes, caps[run], quoted[run], allowed[run], unit, enough > -math.inf, table, rows
        )
        low, span, level = _LOWEST, _HIGHEST - _LOWEST, 0.0
        for halving in range(_HALVINGS + 1):  # the last turn only measures
            span /= 1 + (halving < _HALVINGS)
            priced[run, 0] = halving < _HALVINGS or low > _LOWEST
            level, overall, ahead = math.exp(low + span) * worth * priced[run, 0], 0.0, 0.0
            plays = _use(table, level, enough, outcomes, caps[run], target[run], use, rows[2, :rounds])
            sparse[run, 0] = plays <= min(_FEWEST_PLAYS, rounds // 32)
            for resource in resources:
                overall, ahead = overall + use[resource] * shares[run, resource], max(ahead, use[resource])
            low += span * (max(overall, ahead / MOST_AHEAD) > 1 and not sparse[run, 0])
        for resource in resources:
            unit[resource] *= level


@_solved_loop
def solved(
    scores: Tensor,
    expected: Tensor,
    caps: Tensor,
    quoted: Tensor,
    allowed: Tensor,
    shares: Tensor,
    target: Tensor,
    enough: float,
) -> tuple[Tensor, ...]:
    """The lowest prices, in the proportions of `shares` [runs, resources], at which use stays within `target`.

    An arm is played if it is `allowed` and scores `enough`. The first four arguments are a `billing.Sample`.

    Returns:
        The prices and the shares of the target that they use, each [runs, resources]. Then, each [runs, 1], whether
        too few plays cost anything to tell, whether any price is needed, and the most that a round earns.
    """
    worth, costs, rounds = scores + bill(expected[:, :, 1:], quoted), counted(expected[:, :, 1:], caps), scores.shape[1]
    if enough == -math.inf:  # no round is skipped, so only the differences between arms count
        least = worth.amin(-1, keepdim=True)
        worth = worth - least + _MARGIN * least.abs()
    worth = worth.masked_fill(~allowed, -math.inf)
    unit = shares * worth.amax(-1).relu_().mean(-1, keepdim=True) / target
    factors = dithered(torch.linspace(0, 1, rounds, dtype=worth.dtype, device=worth.device))
    # The no-op is one more arm. Each column is summed over the arms that win, and the last counts noticeable plays.
    worth = pad(worth, (0, 1), value=max(enough, torch.finfo(worth.dtype).min))
    charges, used = pad(bill(costs, unit) * factors.unsqueeze(-1), (0, 1)), costs.mT / target[:, None, None]
    parts = used / MOST_AHEAD, (used * shares[:, None, None]).sum(-1, True), used.amax(-1, True) > _NOTICEABLE
    columns = pad(torch.cat(parts, -1), (0, 0, 0, 1))
    fewest = min(_FEWEST_PLAYS, rounds // 32)

    def totals(level: Tensor) -> Tensor:
        arms = torch.addcmul(worth, charges, level.unsqueeze(-1), value=-1).argmax(-1)
        return columns.gather(2, arms[..., None, None].expand(-1, -1, 1, columns.shape[-1])).sum((1, 2))

    low = lowest = worth.new_full((len(worth), 1), math.exp(_LOWEST))
    span = _HIGHEST - _LOWEST
    for _ in range(_HALVINGS):
        span /= 2
        sums = totals(middle := low * math.exp(span))
        low = torch.where((sums[:, :-1].amax(-1, True) > rounds) & (sums[:, -1:] > fewest), middle, low)
    sums = totals(level := low * math.exp(span) * (low > lowest))
    earned = expected[:, :, 0].abs().amax(-1).mean(-1, keepdim=True).double()
    return unit * level, sums[:, :-2] * (MOST_AHEAD / rounds), sums[:, -1:] <= fewest, level > 0, earned
