"""Loops that solve for prices and charge them."""

import math
from typing import Annotated, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, TILE, load, load_tile, store, zeros, zeros_tile

GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1
_DITHER = 0.03

Phases = TypeVar("Phases", Tensor, np.ndarray, float)


@inlined
def dithered(phases: Phases) -> Phases:
    """Factors on prices, from a little below 1 to a little above as `phases` go from 0 to 1."""
    return 1 + _DITHER * (2 * phases - 1)


SHUT = 10.0  # the factor on the prices in a round that is held back


@kernel()
def quotes_loop(
    first: int,
    last: int,
    bonus: Annotated[Array, "real[runs, rounds, arms]"],
    prices: Annotated[Array, "float64[runs, resources]"],
    held_back: Annotated[Array, "float64[runs, 1]"],
    quotes: Annotated[Array, "new float64[runs, rounds, resources]"],
    start: int,
) -> None:
    for run in range(first, last):
        for round in range(quotes.shape[1]):
            shut = (start + round) * SILVER % 1 < held_back[run, 0]
            factor = dithered((start + round) * GOLDEN % 1) * (SHUT if shut else 1.0)
            for resource in range(prices.shape[1]):
                quotes[run, round, resource] = prices[run, resource] * factor


@inlined
def _bill(outcomes: Array, caps: Array, prices: Array, start: int) -> Array:
    """For some arms of a round."""
    bill = zeros(outcomes)
    for resource in range(len(prices)):
        bill += torch.clamp_max(load(outcomes, (1 + resource, start)), load(caps, (resource, start))) * prices[resource]
    return bill


@kernel()
def priced_loop(
    first: int,
    last: int,
    bonus: Annotated[Array, "real[runs, rounds, arms]"],
    outcomes: Annotated[Array, "real[runs, rounds, resources+1, arms]"],
    caps: Annotated[Array, "view real[runs|1, rounds|1, resources, arms]"],
    prices: Annotated[Array, "view float64[runs, rounds|1, resources]"],
    scores: Annotated[Array, "new real[runs, rounds, arms]"],
) -> None:
    for run in range(first, last):
        for round in range(scores.shape[1]):
            for arm in range(0, scores.shape[2], LANES):
                worth = load(outcomes, (run, round, 0, arm)) + load(bonus, (run, round, arm))
                store(
                    scores,
                    (run, round, arm),
                    worth - _bill(outcomes[run, round], caps[run, round], prices[run, round], arm),
                )


LOWEST = -14.0  # the logarithm of a level; at 0, spending at the pace costs all that a round is worth
NOTICEABLE = 0.1  # of the target: a play that uses less does not count among those
MARGIN = 0.01  # of the worst arm's worth, which is left to it where no round may be skipped


@inlined
def _tabulate(
    bonus: Array,
    outcomes: Array,
    caps: Array,
    allowed: Array,
    factors: Array,
    unit: Array,
    skips: bool,
    table: Array,
    rows: Array,
) -> tuple[float, float]:
    """Write one run's worth and bill to `table` [2, arms, rounds]. Gives the mean of the best worth and reward."""
    (rounds, arms), worth, earned = bonus.shape, 0.0, 0.0
    for round in range(rounds):
        for arm in range(0, arms, LANES):
            store(rows, (0, arm), load(outcomes, (round, 0, arm)) + load(bonus, (round, arm)))
            store(rows, (1, arm), _bill(outcomes[round], caps[round], unit, arm) * factors[round])
        floor, best, most = 0.0 if skips else math.inf, 0.0, 0.0
        for arm in range(0 if skips else arms):
            floor = min(floor, rows[0, arm] - MARGIN * abs(rows[0, arm]))
        for arm in range(arms):
            value = rows[0, arm] - floor if allowed[round, arm] else -math.inf
            table[0, arm, round], table[1, arm, round] = value, rows[1, arm]
            best, most = max(best, value), max(most, abs(outcomes[round, 0, arm]))
        worth, earned = worth + best, earned + most
    return worth / rounds, earned / rounds


@inlined
def _use(
    table: Array, level: float, enough: float, outcomes: Array, caps: Array, target: Array, used: Array, leaders: Array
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
            cost = min(max(outcomes[round, 1 + resource, arm], 0), caps[round, resource, arm])
            used[resource] += cost
            noticed |= cost > NOTICEABLE * target[resource]
        plays += noticed
    for resource in range(len(used)):
        used[resource] /= rounds * target[resource]
    return plays


@kernel()
def bisect_loop(
    first: int,
    last: int,
    bonus: Annotated[Array, "real[runs, rounds, arms]"],
    outcomes: Annotated[Array, "real[runs, rounds, resources+1, arms]"],
    caps: Annotated[Array, "view real[runs|1, rounds|1, resources, arms]"],
    allowed: Annotated[Array, "view bool[runs, rounds|1, arms]"],
    factors: Annotated[Array, "real[rounds]"],
    shares: Annotated[Array, "float64[runs, resources]"],
    target: Annotated[Array, "float64[runs, resources]"],
    prices: Annotated[Array, "new float64[runs, resources]"],
    used: Annotated[Array, "new float64[runs, resources]"],
    sparse: Annotated[Array, "new bool[runs, 1]"],
    priced: Annotated[Array, "new bool[runs, 1]"],
    earned: Annotated[Array, "new float64[runs, 1]"],
    table: Annotated[Array, "scratch real[2, arms, rounds]"],
    rows: Annotated[Array, "scratch real[3, arms+rounds]"],
    enough: float,
    highest: float,
    halvings: int,
    most_ahead: float,
    fewest_plays: int,
) -> None:
    rounds, resources = bonus.shape[1], range(shares.shape[1])
    for run in range(first, last):
        unit, use = prices[run], used[run]
        for resource in resources:
            unit[resource] = shares[run, resource] / target[run, resource]
        worth, earned[run, 0] = _tabulate(
            bonus[run], outcomes[run], caps[run], allowed[run], factors, unit, enough > -math.inf, table, rows
        )
        low, span, level = LOWEST, highest - LOWEST, 0.0
        for halving in range(halvings + 1):  # the last turn only measures
            span /= 1 + (halving < halvings)
            priced[run, 0] = halving < halvings or low > LOWEST
            level, overall, ahead = math.exp(low + span) * worth * priced[run, 0], 0.0, 0.0
            plays = _use(table, level, enough, outcomes[run], caps[run], target[run], use, rows[2, :rounds])
            sparse[run, 0] = plays <= fewest_plays
            for resource in resources:
                overall, ahead = overall + use[resource] * shares[run, resource], max(ahead, use[resource])
            low += span * (max(overall, ahead / most_ahead) > 1 and not sparse[run, 0])
        for resource in resources:
            unit[resource] *= level


@kernel()
def write_loop(
    first: int,
    last: int,
    ring: Annotated[Array, "changed real[runs, length, columns, width]"],
    seen: Annotated[Array, "changed bool[runs, length, arms]"],
    features: Annotated[Array, "view real[runs, rounds, columns|1, width]"],
    available: Annotated[Array, "strided bool[runs, rounds, arms] or None"],
    start: Annotated[Array, "int64[1]"],
) -> None:
    (_, length, columns, width), rounds = ring.shape, features.shape[1]
    for run in range(first, last):
        for place, round in enumerate(range(max(rounds - length, 0), rounds)):
            slot = (start[0] + place) % length
            for column in range(columns):
                for i in range(0, width, LANES):
                    store(ring, (run, slot, column, i), load(features, (run, round, column, i)))
            for arm in range(seen.shape[2]):
                seen[run, slot, arm] = True if available is None else available[run, round, arm]
