"""Prices at which the present policy would spend its budget evenly."""

import math

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.ledger import Ledger
from torchbandit.core.stateful import lasting
from torchbandit.numerics.linalg import ratio
from torchbandit.numerics.sequences import SILVER, dithered, evenly
from torchbandit.pricers.base import Outlook, Pricer
from torchbandit.pricers.window import Window
from torchbandit.problem import Problem

_LOWEST, _HIGHEST = -14.0, 3.0  # logarithms of a level; at 0, spending at the pace costs all that a round is worth
_HALVINGS = 14
_FEWEST_PLAYS = 3  # in a whole window; it cannot show a lower rate
_SHUT = 10.0  # the factor on the prices in a round that is held back
_WINDOW, _WINDOW_SCORES = 192, 3200  # rounds on which prices are solved; fewer, down to 32, with many arms
_MOST_AHEAD = 1.15  # of any one resource's use over its target
_LEAST_SHARE = 0.003  # of the bill, so that an idle resource can come back
_BIAS_MEMORY = 0.3  # the share of the bills so far that the correction remembers
_BIAS_PRIOR, _MOST_BIAS = 100, 4.0  # rounds that are taken as planned well, and a factor
_MOST_QUOTED = 2.0  # times what a round earns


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

    @lasting
    def reprice_scores(self, scores: Tensor, outlook: Outlook) -> tuple[Tensor, Tensor]:
        if not self.problem.resources:
            return scores, outlook.prices
        round, rounds = outlook.ledger.round, scores.shape[1]
        self._remember(outlook.features, outlook.available)
        worth, expected = _before_prices(scores, outlook.features, outlook.room.holds, outlook)
        if self.stale:
            features, available = self.window()
            if len(available[0]) <= rounds:
                sample = worth, expected, outlook.available
            else:
                earlier = _before_prices(outlook.score(features, round), features, outlook.ledger.holds, outlook)
                sample = *earlier, available
            self._solve(*sample, outlook)
        self.plans = self.plans + self.planned * rounds
        shut = evenly(round, rounds, scores.device, SILVER) < self.held_back
        factors = dithered(evenly(round, rounds, scores.device)) * torch.where(shut, _SHUT, 1.0)
        return worth - _bill(expected[..., 1:], self.prices, factors), self.prices.clone()

    def _remember(self, features: Tensor, available: Tensor | None) -> None:
        arms = self.problem.arms
        self.window.add(features, available, arms, min(_WINDOW, max(32, _WINDOW_SCORES // arms)))

    def _solve(self, worth: Tensor, expected: Tensor, available: Tensor | None, outlook: Outlook) -> None:
        allowed = outlook.room.fits().any(1, keepdim=True)
        allowed = allowed if available is None else allowed & available
        worth, costs, target = worth.detach(), expected[..., 1:].detach(), self._target(outlook)
        if outlook.no_op_score == -math.inf:  # no round is skipped, so only the differences between arms count
            least = worth.amin(-1, keepdim=True)
            worth = worth - least + 0.01 * least.abs()
        worth = worth.masked_fill(~allowed, -math.inf).contiguous()
        unit = self.shares * worth.amax(-1).relu_().mean(-1, keepdim=True) / target
        rounds = worth.shape[1]
        bill = _bill(costs, unit, dithered(torch.linspace(0, 1, rounds, device=worth.device))).contiguous()
        enough, fewest = max(outlook.no_op_score, torch.finfo(worth.dtype).min), min(_FEWEST_PLAYS, rounds // 32)

        def use(level: Tensor) -> tuple[Tensor, Tensor]:
            """[runs, 1] -> the shares of the target [runs, resources], and whether too few plays cost anything."""
            score, arm = torch.addcmul(worth, bill, level.to(worth.dtype).unsqueeze(-1), value=-1).max(-1, keepdim=True)
            taken = costs.take_along_dim(arm.unsqueeze(-1), 2)[:, :, 0] * (score >= enough) / target.unsqueeze(1)
            return taken.mean(1), (taken.amax(-1) > 0.1).sum(-1, keepdim=True) <= fewest

        low, span = torch.full_like(unit[:, :1], _LOWEST), _HIGHEST - _LOWEST
        for _ in range(_HALVINGS):
            span /= 2
            used, sparse = use((low + span).exp())
            low = low + span * ((self._excess(used) > 1) & ~sparse)
        level = (low + span).exp() * (low > _LOWEST)
        used, sparse = use(level)
        self.held_back = sparse * (1 - 1 / self._excess(used).clamp(min=1))
        self.prices, self.stale, used = unit * level, False, used * (1 - self.held_back)
        self.planned = target * torch.where(level > 0, used / self._overall(used).clamp(min=0.5), used)

        # A bonus on costs grows with their price, and so would drive it up without end. At the optimum the bill at
        # the pace is at most what a round earns.
        most = _MOST_QUOTED * expected[..., 0].detach().abs().amax(-1).mean(-1, keepdim=True)
        self.sane = ratio(most, (self.prices * target).sum(-1, keepdim=True), otherwise=1).clamp(max=1)

        shares = self.shares * (self.step * (used - self._overall(used)).clamp(-1, 1)).exp()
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

    def _excess(self, used: Tensor) -> Tensor:
        return self._overall(used).maximum(used.amax(-1, keepdim=True) / _MOST_AHEAD)

    def _overall(self, used: Tensor) -> Tensor:
        return (used * self.shares).sum(-1, keepdim=True)


def _before_prices(scores: Tensor, features: Tensor, holds: Tensor, outlook: Outlook) -> tuple[Tensor, Tensor]:
    """The scores with the quoted bill given back, and the expected outcomes, with no cost below 0.

    An arm whose bound is 0 costs nothing. At the price of a spent budget, a model's least error would shut it out.
    A round's own bounds tell what the model cannot know, so they cap its costs.
    """
    expected = outlook.belief.expected(features).to(scores.dtype, copy=True)
    worth = scores + _bill(expected[..., 1:], outlook.prices)
    costs, bounds = expected[..., 1:].relu_(), holds[..., :-1, :]
    if bounds.ndim > 2:
        costs.clamp_(max=bounds.to(costs.dtype))
    else:
        costs.mul_(bounds.bool())
    return worth, expected


def _at_least_a_little(shares: Tensor) -> Tensor:
    shares = shares.clamp(min=_LEAST_SHARE)
    return shares / shares.sum(-1, keepdim=True)


def _bill(costs: Tensor, prices: Tensor, factors: Tensor | None = None) -> Tensor:
    """[runs, rounds, arms]. `factors` [runs or none, rounds] multiply the prices."""
    prices = prices.to(costs.dtype)[:, None, None]
    bill = costs[..., 0] * prices[..., 0]
    for resource in range(1, costs.shape[-1]):
        bill.addcmul_(costs[..., resource], prices[..., resource])
    return bill if factors is None else bill.mul_(factors.to(bill.dtype).unsqueeze(-1))
