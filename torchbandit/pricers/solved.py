"""Prices at which the present policy would spend its budget evenly."""

import torch
from torch import Tensor

from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.stateful import Stateful, lasting
from torchbandit.kernels.prices import SHUT, SILVER, dithered, quotes_loop, write_loop
from torchbandit.numerics.linalg import ratio
from torchbandit.numerics.sequences import Count, evenly, positions
from torchbandit.pricers.base import Outlook, Pricer
from torchbandit.pricers.bisection import bisect

_WINDOW, _WINDOW_SCORES = 192, 3200  # rounds on which prices are solved; fewer, down to 32, with many arms
_LEAST_SHARE = 0.003  # of the bill, so that an idle resource can come back
_BIAS_MEMORY = 0.3  # the share of the bills so far that the correction remembers
_BIAS_PRIOR, _MOST_BIAS = 100, 4.0  # rounds that are taken as planned well, and a factor
_MOST_BILL = 2.0  # times what a round earns, at the prices that the oracle is told
_HIGHEST, _HALVINGS, _MOST_AHEAD, _FEWEST_PLAYS = 3.0, 14, 1.15, 3  # as `bisect` takes them


class Solved(Pricer):
    """Finds by bisection the prices at which the policy's expected use, on the latest contexts, equals the pace.

    It looks before a block is played, so exploring is paid for, and a price cannot sit at 0 while a dear arm burns
    the budget. Use jumps where arms tie, so prices are varied a little from round to round, which mixes the two
    sides. If the budget buys fewer plays than those contexts can show, some rounds are held back. What plays
    really cost, against what was planned, corrects the estimator's bias.

    Args:
        step: how fast the resources' shares of the bill move to those that are used most.
    """

    capturable, stochastic, can_serve_all = True, False, True
    price_scale: Tensor  # [runs, 1], the share of the prices that the oracle is told
    held_back: Tensor  # [runs, 1], the share of the rounds
    shares: Tensor  # [runs, resources], as are the next three
    planned: Tensor  # for a round, at the present prices
    plans: Tensor  # a fading sum of those
    bills: Tensor  # and of the costs
    billed: Tensor  # how many rounds have had their costs
    planned_until: Tensor  # and how many are in `plans`

    def __init__(self, step: float = 0.6) -> None:
        super().__init__()
        self.step = checks.number("step", step, strict=True)

    def setup(self) -> None:
        super().setup()
        self.window = Window()
        self.register_buffer("shares", self.prices + 1 / max(self.problem.resources, 1))
        self.register_buffer("price_scale", self.prices.new_ones(self.stream.runs, 1))
        self.register_buffer("held_back", torch.zeros_like(self.price_scale))
        for name in ("planned", "plans", "bills"):
            self.register_buffer(name, self.prices.clone())
        for name in ("billed", "planned_until"):
            self.register_buffer(name, self.prices.new_zeros(()))

    def start_at(self, prices: Tensor, plays: Plays, ledger: Balance) -> None:
        super().start_at(prices, plays, ledger)
        self.window.add(plays.contexts.unsqueeze(2), None, self.problem.arms)
        bills = prices * ledger.pace()
        self.shares = _at_least_a_little(ratio(bills, bills.sum(-1, keepdim=True)))
        self.planned = ledger.pace() * (prices > 0)

    def on_feedback(self, feedback: Feedback, ledger: Balance) -> None:
        super().on_feedback(feedback, ledger)
        if feedback.billed:
            self._plan_until(ledger.round)
            costs, rounds = feedback.billed.outcomes[..., 1:], feedback.billed.arms.shape[1]
            self.billed = self.billed + rounds
            fade = (-rounds / (_BIAS_MEMORY * self.billed + 50)).exp()
            self.bills = self.bills * fade + costs.sum(1)
            due = self.plans.sub(self.planned, alpha=ledger.unsettled + rounds)
            self.plans = self.plans - (1 - fade) * due.clamp(min=0)

    def correct(self, correction: Correction) -> None:
        changes = (correction.after.outcomes - correction.before.outcomes)[..., 1:] * correction.billed.unsqueeze(-1)
        # The rounds of one correction are taken to be the latest, and have faded as those have.
        rounds = changes.shape[1] / (_BIAS_MEMORY * self.billed + 50)
        self.bills = (self.bills - changes.sum(1) * (-rounds).expm1() / rounds).clamp(min=0)

    def quote(self, outlook: Outlook) -> Tensor:
        if not self.problem.resources:
            return super().quote(outlook)
        self.window.add(outlook.features, outlook.available, self.problem.arms)
        if outlook.is_new:
            self._solve(outlook)
        return _quotes(outlook.bonus, self.prices, self.held_back, outlook.ledger.round)

    def prices_for_oracle(self) -> Tensor:
        return self.prices * self.price_scale

    def _plan_until(self, round: Count) -> None:
        """Count every round that has been decided, by any worker."""
        rounds = round - self.planned_until
        self.plans, self.planned_until = self.plans.addcmul(self.planned, rounds), self.planned_until + rounds

    @lasting
    @torch.no_grad()
    def _solve(self, outlook: Outlook) -> None:
        self._plan_until(outlook.ledger.round)
        outcomes, bonus, available, books = outlook.outcomes, outlook.bonus, outlook.available, outlook.for_block
        if bonus.shape[1] < self.window.features.shape[1]:
            (features, available), books = self.window(), outlook.ledger
            outcomes, bonus = outlook.score(features, books.round)
        allowed, target = outlook.for_block.affordable().any(1, keepdim=True), self._target(outlook)
        allowed, rounds = allowed if available is None else allowed & available, bonus.shape[1]
        factors = torch.linspace(dithered(0.0), dithered(1.0), rounds, dtype=bonus.dtype, device=bonus.device)
        sample = bonus, outcomes.mT, books.per_play.caps_in(bonus.dtype), allowed, factors
        search = _HIGHEST, _HALVINGS, _MOST_AHEAD, min(_FEWEST_PLAYS, rounds // 32)
        self.prices, used, sparse, priced, earned = bisect(*sample, self.shares, target, outlook.no_op_score, *search)
        excess = (used * self.shares).sum(-1, keepdim=True).maximum(used.amax(-1, keepdim=True) / _MOST_AHEAD)
        self.held_back = sparse * (1 - 1 / excess.clamp(min=1))
        used = used * (1 - self.held_back)
        overall = (used * self.shares).sum(-1, keepdim=True)
        self.planned = target * torch.where(priced, used / overall.clamp(min=0.5), used)

        # A bonus on costs grows with their price, and so would drive it up without end. At the optimum the bill at
        # the pace is at most what a round earns.
        bill = (self.prices * target).sum(-1, keepdim=True)
        self.price_scale = ratio(_MOST_BILL * earned, bill, otherwise=1).clamp(max=1)
        shares = self.shares * (self.step * (used - overall).clamp(-1, 1)).exp()
        self.shares = _at_least_a_little(shares / shares.sum(-1, keepdim=True))

    def _target(self, outlook: Outlook) -> Tensor:
        """The expected use to aim at in a round, [runs, resources]."""
        ledger, one_play = outlook.for_block, outlook.outcomes[..., 1:].amax(2).mean(1)
        left, least = ledger.budget - ledger.spent, ledger.bounds.amin(-1)
        stranded = least if least.ndim == 1 else least.mean(1)  # the last play must have room for its bound
        usable = (left - stranded).maximum((left / 2).minimum(one_play))
        pace = (usable / ledger.rounds_left).clamp(min=1e-9 * ledger.budget / ledger.horizon)
        planned = (self.plans - self.planned * ledger.unsettled).clamp(min=0)
        bias = (self.bills + _BIAS_PRIOR * pace) / (planned + _BIAS_PRIOR * pace)
        return pace / bias.clamp(1 / _MOST_BIAS, _MOST_BIAS)


@quotes_loop
def _quotes(bonus: Tensor, prices: Tensor, held_back: Tensor, start: Count) -> Tensor:
    """[runs, rounds, resources]. They vary a little by round, and in the share `held_back` they are far higher."""
    rounds, device = bonus.shape[1], bonus.device
    shut = evenly(start, rounds, device, SILVER) < held_back
    return prices.unsqueeze(1) * (dithered(evenly(start, rounds, device)) * torch.where(shut, SHUT, 1.0)).unsqueeze(-1)


def _at_least_a_little(shares: Tensor) -> Tensor:
    shares = shares.clamp(min=_LEAST_SHARE)
    return shares / shares.sum(-1, keepdim=True)


class Window(Stateful):
    """A ring of the latest rounds, in no order. It starts again when arms are added."""

    features: Tensor  # [runs, length, arms or 1, features]
    available: Tensor  # bool [runs, length, arms]
    rounds: Tensor  # [1], how many have been written

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("rounds", torch.zeros(1, dtype=torch.long))
        for name in ("features", "available"):
            self.register_buffer(name, None)

    def forward(self) -> tuple[Tensor, Tensor]:
        """Until it is full, its rounds repeat."""
        if self.rounds.is_cpu and int(self.rounds) >= self.features.shape[1]:
            return self.features, self.available
        slots = positions(0, self.features.shape[1], self.rounds.device) % self.rounds
        return self.features.index_select(1, slots), self.available.index_select(1, slots)

    def add(self, features: Tensor, available: Tensor | None, arms: int) -> None:
        """Keep a block, shaped as for `Learner.act`."""
        ring, seen = self.features, self.available
        if ring is None or seen.shape[2] != arms or features.shape[2] > ring.shape[2] or features.dtype != ring.dtype:
            features = self._make_room(features, arms)
            ring, seen = self.features, self.available
        _write(ring, seen, features, available, self.rounds)
        self.rounds.add_(min(features.shape[1], ring.shape[1]))

    @lasting
    def _make_room(self, features: Tensor, arms: int) -> Tensor:
        """Gives `features` in the dtype of the ring."""
        runs, _, columns, width = features.shape
        if self.features is None or self.available.shape[2] != arms:
            length = min(_WINDOW, max(32, _WINDOW_SCORES // arms))
            self.rounds, self.features = torch.zeros_like(self.rounds), features.new_zeros(runs, length, columns, width)
            self.available = torch.ones(runs, length, arms, dtype=torch.bool, device=features.device)
        wider = self.features.to(torch.promote_types(features.dtype, self.features.dtype))
        self.features = wider.expand(-1, -1, max(columns, wider.shape[2]), -1).contiguous()
        return features.to(wider.dtype)


@write_loop
def _write(ring: Tensor, seen: Tensor, features: Tensor, available: Tensor | None, start: Tensor) -> None:
    """Put as many of the latest rounds as fit into the slots from `start`."""
    kept = min(features.shape[1], length := ring.shape[1])
    slots = positions(start, kept, ring.device) % length
    ring[:, slots] = features[:, -kept:].detach()
    # A plain True would be copied from the host, and make a GPU wait.
    seen[:, slots] = seen.new_ones(()) if available is None else available[:, -kept:]
