"""Prices that spend what is left evenly over the rounds that are left."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.problem import Problem
from torchbandit.numerics.linalg import ratio
from torchbandit.pricers.base import Pricer

_FIRST_LEVEL, _TOP_LEVEL = 0.6, 1.8  # summed over resources
_BLIND_STEP = 0.34
_MOST_EXCESS = 2  # average plays a round; one freak cost must not stop play for long
_HEAD_START = 10  # rounds; the very first steps are no larger than the tenth


class Paced(Pricer):
    """Projected gradient on the dual, aiming at remaining budget / remaining rounds.

    It moves a level for each resource: the share of an average play's reward that goes to pay for its use of
    that resource. Levels have no unit, and at the optimum they sum to at most 1. They may rise to 1.8, enough to
    brake exploration without winding up while optimism makes arms look free.

    Args:
        step: the step at round t is this over sqrt(t). Blocks and late feedback cut it, as steps taken before
            their effect is seen would oscillate, the more so when many resources move together.
    """

    capturable, stochastic = True, False
    rounds: Tensor
    levels: Tensor
    totals: Tensor  # of |outcomes| and of plays, [runs, outputs + 1]
    pieces: Tensor | None  # the same of outcomes that came apart, with a count for each: [runs, 2, outputs]

    def __init__(self, step: float = 0.5) -> None:
        super().__init__()
        self.step = checks.number("step", step, strict=True)

    def setup(self) -> None:
        super().setup()
        self.register_buffer("levels", self.prices + _FIRST_LEVEL / max(self.problem.resources, 1))
        self.register_buffer("totals", self.prices.new_zeros(self.stream.runs, self.problem.outputs + 1))
        self.register_buffer("pieces", None)
        self.register_buffer("rounds", self.prices.new_zeros(()))

    def revise(self, problem: Problem) -> None:
        if problem.horizon != self.problem.horizon or not torch.equal(problem.budget, self.problem.budget):
            self.rounds = self.rounds.clamp(max=100)  # the target has moved, so take long steps again
        super().revise(problem)

    def start_at(self, prices: Tensor, plays: Plays, ledger: Balance) -> None:
        super().start_at(prices, plays, ledger)
        sums = plays.outcomes.abs().sum(1)
        self.totals = pad(sums, (0, 1), value=plays.arms.shape[1])
        self.rounds = self.totals[0, -1].clone()
        self.levels = ratio(prices * sums[:, 1:], sums[:, :1])

    def on_feedback(self, feedback: Feedback, ledger: Balance) -> None:
        if feedback.apart:
            (arms, _, outcomes), fresh = feedback.plays, feedback.fresh
            counted = (arms >= 0).unsqueeze(-1) & fresh & ~fresh.all(-1, keepdim=True)
            pieces = torch.stack([outcomes.abs() * counted, counted], 1).sum(2)
            self.pieces = pieces if self.pieces is None else self.pieces + pieces
        if feedback.billed:
            self.update(feedback.billed, ledger)

    def update(self, plays: Plays, ledger: Balance) -> None:
        outcomes = plays.outcomes
        rounds, totals, levels = outcomes.shape[1], self.totals, self.levels
        self.rounds += rounds
        played = plays.arms.unsqueeze(-1) >= 0
        totals += torch.cat([outcomes.abs() * played, played], -1).sum(1)
        sums, counts = totals[:, :-1], totals[:, -1:].expand(-1, outcomes.shape[2])
        if self.pieces is not None:
            sums, counts = sums + self.pieces[:, 0], counts + self.pieces[:, 1]
        reward = torch.where(sums[:, :1] > 0, sums[:, :1] / counts[:, :1], 1.0)
        per_use = ratio(counts[:, 1:], sums[:, 1:])  # a resource that no play has used has no price yet

        # While much of the past is still unanswered, prices are far off and haste matters more than calm.
        haste = (1 + 10 * ledger.unsettled / self.rounds).clamp(max=3)
        blind_step = _BLIND_STEP / max(self.problem.resources, 2) * haste
        step = (self.step * (self.rounds + _HEAD_START).rsqrt()).minimum(blind_step / (rounds + ledger.unsettled))
        excess = outcomes[..., 1:].sum(1).sub_(ledger.pace(), alpha=rounds)
        levels.addcmul_((excess * per_use).clamp_(-_MOST_EXCESS * rounds, _MOST_EXCESS * rounds), step).clamp_(min=0)
        levels /= levels.sum(-1, keepdim=True).div_(_TOP_LEVEL).clamp_(min=1)
        torch.mul(levels * reward, per_use, out=self.prices)
