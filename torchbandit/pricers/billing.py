"""Scores under other prices than those that the oracle charged."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.kernels import Array, inlined, kernel
from torchbandit.kernels.lanes import LANES, load, store, zeros
from torchbandit.numerics.sequences import GOLDEN, SILVER, dithered, evenly

_SHUT = 10.0  # the factor on the prices in a round that is held back


class Sample(NamedTuple):
    """Some rounds as the oracle scored them."""

    scores: Tensor  # [runs, rounds, arms]
    expected: Tensor  # [runs, rounds, outputs, arms], of the same dtype, as is the next
    caps: Tensor  # [runs or 1, rounds or 1, resources, arms], the most that each cost counts for
    quoted: Tensor  # [runs, resources], the prices in the scores


def caps(holds: Tensor, dtype: torch.dtype) -> Tensor:
    """From those of a `Room`.

    An arm whose bound is 0 costs nothing: at the price of a spent budget, a model's least error would shut it out.
    A round's own bounds tell what the model cannot know, so they cap its costs.
    """
    bounds = holds[..., :-1, :].mT.to(dtype)
    return (bounds if holds.ndim > 2 else bounds.masked_fill(bounds > 0, torch.inf)[None, None]).contiguous()


@inlined
def counted(cost: Tensor, cap: Tensor) -> Tensor:
    return torch.clamp_max(torch.clamp_min(cost, 0.0), cap)


def bill(costs: Tensor, prices: Tensor) -> Tensor:
    """[runs, rounds, resources, arms] and [runs, resources] -> [runs, rounds, arms]."""
    return (costs * prices.to(costs.dtype)[:, None, :, None]).sum(2)


@inlined
def bills(outcomes: Array, caps: Array, quoted: Array, prices: Array, start: int) -> Array:
    """Inside a loop, for some arms of a round: the `bill` as quoted, and that of the `counted` costs at `prices`."""
    refund = charge = zeros(outcomes)
    for resource in range(len(prices)):
        cost = load(outcomes, (1 + resource, start))
        refund += cost * quoted[resource]
        charge += counted(cost, load(caps, (resource, start))) * prices[resource]
    return refund, charge


@kernel(
    scores="real[runs, rounds, arms]",
    expected="real[runs, rounds, resources+1, arms]",
    caps="view real[runs|1, rounds|1, resources, arms]",
    quoted="float64[runs, resources]",
    prices="float64[runs, resources]",
    held_back="float64[runs, 1]",
    repriced="new real[runs, rounds, arms]",
    start=int,
)
def _repriced_loop(
    first: int,
    last: int,
    scores: Array,
    expected: Array,
    caps: Array,
    quoted: Array,
    prices: Array,
    held_back: Array,
    repriced: Array,
    start: int,
) -> None:
    for run in range(first, last):
        for round in range(scores.shape[1]):
            shut = (start + round) * SILVER % 1 < held_back[run, 0]
            factor = dithered((start + round) * GOLDEN % 1) * (_SHUT if shut else 1.0)
            for arm in range(0, scores.shape[2], LANES):
                refund, charge = bills(expected[run, round], caps[run, round], quoted[run], prices[run], arm)
                store(repriced, (run, round, arm), load(scores, (run, round, arm)) + refund - charge * factor)


@_repriced_loop
def repriced(
    scores: Tensor, expected: Tensor, caps: Tensor, quoted: Tensor, prices: Tensor, held_back: Tensor, start: int
) -> Tensor:
    """The scores of a `Sample` that begins at the round `start`, at `prices` that vary a little from round to round.

    In the share `held_back` [runs, 1] of the rounds they are far higher.
    """
    costs, rounds = expected[:, :, 1:], scores.shape[1]
    shut = evenly(start, rounds, scores.device, SILVER) < held_back
    factors = dithered(evenly(start, rounds, scores.device)) * torch.where(shut, _SHUT, 1.0)
    return scores + bill(costs, quoted) - bill(counted(costs, caps), prices) * factors.to(scores.dtype).unsqueeze(-1)
