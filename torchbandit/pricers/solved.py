"""Prices at which the present policy would spend its budget evenly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.ledger import Ledger
from torchbandit.core.stateful import lasting
from torchbandit.numerics.linalg import like, ratio
from torchbandit.pricers import billing, bisection
from torchbandit.pricers.base import Outlook, Pricer
from torchbandit.pricers.window import Window
from torchbandit.problem import Problem

_WINDOW, _WINDOW_SCORES = 192, 3200  # rounds on which prices are solved; fewer, down to 32, with many arms
_LEAST_SHARE = 0.003  # of the bill, so that an idle resource can come back
_BIAS_MEMORY = 0.3  # the share of the bills so far that the correction remembers
_BIAS_PRIOR, _MOST_BIAS = 100, 4.0  # rounds that are taken as planned well, and a factor
_MOST_QUOTED = 2.0  # times what a round earns


class _Caps(NamedTuple):
    """The latest `billing.caps`. They are a cache, and are not saved."""

    holds: Tensor
    caps: Tensor


class Solved(Pricer):
    """Finds by bisection the prices at which the policy's expected use, on the latest contexts, equals the pace.

    It looks before a block is played, so exploring is paid for, and a price cannot sit at 0 while a dear arm burns
    the budget. Use jumps where arms tie, so prices are varied a little from round to round, which mixes the two
    sides. If the budget buys fewer plays than those contexts can show, some rounds are held back. What plays
    really cost, against what was planned, corrects the estimator's bias.

    Args:
        step: how fast the resources' shares of the bill move to those that are used most.
    """

    quoted: Tensor
    sane: Tensor  # [runs, 1], the share of the prices that the oracle is told
    held_back: Tensor  # [runs, 1], the share of the rounds
    shares: Tensor  # [runs, resources], as are the next three
    planned: Tensor  # for a round, at the present prices
    plans: Tensor  # a fading sum of those
    bills: Tensor  # and of the costs
    _caps = _Caps(torch.empty(0), torch.empty(0))

    def __init__(self, step: float = 0.6) -> None:
        super().__init__()
        self.step = checks.number("step", step, strict=True)

    def setup(self) -> None:
        super().setup()
        self.stale, self.billed, self.window = True, 0, Window()
        self.register_buffer("shares", self.prices + 1 / max(self.problem.resources, 1))
        self.register_buffer("sane", self.prices.new_ones(self.stream.runs, 1))
        self.register_buffer("held_back", torch.zeros_like(self.sane))
        for name in ("quoted", "planned", "plans", "bills"):
            self.register_buffer(name, self.prices.clone())

    def revise(self, problem: Problem) -> None:
        super().revise(problem)
        self.on_new_belief()

    def start_at(self, prices: Tensor, plays: Plays, ledger: Ledger) -> None:
        super().start_at(prices, plays, ledger)
        self._remember(plays.contexts.unsqueeze(2), None)
        bills = prices * ledger.pace()
        self.shares = _at_least_a_little(ratio(bills, bills.sum(-1, keepdim=True)))
        self.planned, self.quoted, self.stale = ledger.pace() * (prices > 0), self.prices.clone(), False

    def on_new_belief(self) -> None:
        self.quoted, self.stale = self.prices * self.sane, True

    def on_feedback(self, feedback: Feedback, ledger: Ledger) -> None:
        if feedback.billed:
            costs = feedback.billed.outcomes[..., 1:]
            self.billed += costs.shape[1]
            fade, in_flight = (
                math.exp(-costs.shape[1] / (_BIAS_MEMORY * self.billed + 50)),
                self.planned * ledger.unsettled,
            )
            self.bills = self.bills * fade + costs.sum(1)
            due = self.plans - in_flight - self.planned * costs.shape[1]
            self.plans = self.plans - (1 - fade) * due.clamp(min=0)

    def on_rounds_elsewhere(self, rounds: int) -> None:
        self.plans = self.plans + self.planned * rounds

    def prices_for_oracle(self) -> Tensor:
        return self.quoted

    def reprice_scores(self, scores: Tensor, outlook: Outlook) -> tuple[Tensor, Tensor]:
        if not self.problem.resources:
            return scores, outlook.prices
        round, rounds = outlook.ledger.round, scores.shape[1]
        self._remember(outlook.features, outlook.available)
        sample = self._sample(scores, outlook.features, outlook.room.holds, outlook)
        if self.stale:
            features, available = self.window()
            if features.shape[1] <= rounds:
                self._solve(sample, outlook.available, outlook)
            else:
                earlier = self._sample(outlook.score(features, round), features, outlook.ledger.holds, outlook)
                self._solve(earlier, available, outlook)
        self.plans.add_(self.planned, alpha=rounds)
        return billing.repriced(*sample, self.prices, self.held_back, round), self.prices.clone()

    def _sample(self, scores: Tensor, features: Tensor, holds: Tensor, outlook: Outlook) -> billing.Sample:
        (expected,) = like(scores, outlook.belief.expected_as_scored(features))
        if self._caps.holds is not holds or self._caps.caps.dtype != scores.dtype:
            self._caps = _Caps(holds, billing.caps(holds, scores.dtype))
        return billing.Sample(scores, expected, self._caps.caps, outlook.prices)

    def _remember(self, features: Tensor, available: Tensor | None) -> None:
        arms = self.problem.arms
        self.window.add(features, available, arms, min(_WINDOW, max(32, _WINDOW_SCORES // arms)))

    @lasting
    def _solve(self, sample: billing.Sample, available: Tensor | None, outlook: Outlook) -> None:
        allowed, target = outlook.room.fits().any(1, keepdim=True), self._target(outlook)
        allowed = allowed if available is None else allowed & available
        with torch.no_grad():
            solution = bisection.solved(*sample, allowed, self.shares, target, outlook.no_op_score)
        self.prices, used, sparse, priced, earned = solution
        self.held_back = sparse * (1 - 1 / bisection.excess(used, self.shares).clamp(min=1))
        self.stale, used = False, used * (1 - self.held_back)
        overall = (used * self.shares).sum(-1, keepdim=True)
        self.planned = target * torch.where(priced, used / overall.clamp(min=0.5), used)

        # A bonus on costs grows with their price, and so would drive it up without end. At the optimum the bill at
        # the pace is at most what a round earns.
        self.sane = ratio(_MOST_QUOTED * earned, (self.prices * target).sum(-1, keepdim=True), otherwise=1).clamp(max=1)

        shares = self.shares * (self.step * (used - overall).clamp(-1, 1)).exp()
        self.shares = _at_least_a_little(shares / shares.sum(-1, keepdim=True))

    def _target(self, outlook: Outlook) -> Tensor:
        """The expected use to aim at in a round, [runs, resources]."""
        ledger, holds = outlook.ledger, outlook.room.holds[..., :-1, :].amin(-2)
        left = ledger.budget - ledger.spent
        stranded = holds if holds.ndim == 1 else holds.mean(1)  # the last play must have room for its bound
        usable = (left - stranded).maximum(left / 2)
        pace = (usable / ledger.rounds_left).clamp(min=1e-9 * ledger.budget / ledger.horizon)
        planned = (self.plans - self.planned * ledger.unsettled).clamp(min=0)
        bias = (self.bills + _BIAS_PRIOR * pace) / (planned + _BIAS_PRIOR * pace)
        return pace / bias.clamp(1 / _MOST_BIAS, _MOST_BIAS)


def _at_least_a_little(shares: Tensor) -> Tensor:
    shares = shares.clamp(min=_LEAST_SHARE)
    return shares / shares.sum(-1, keepdim=True)
