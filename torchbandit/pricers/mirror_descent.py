"""The paper's prices: Z times a point that online mirror descent moves."""

import math

import torch
from torch import Tensor

from torchbandit import knapsack
from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.opening import Opening
from torchbandit.core.problem import Problem
from torchbandit.pricers.base import Pricer


class MirrorDescent(Pricer):
    """Lines 6 and 13 of Algorithm 1. Prices are Z theta, with theta >= 0 summing to at most 1.

    The mirror map is entropic, on d + 1 coordinates of which the last is slack. As in the paper,
    resources are rescaled to share one budget B, with no play using more than 1.

    Args:
        z_factor: Z is this times N_S OPT / (K B'); the paper has 1/2.
        step_factor: the step is this times sqrt(2 ln(d + 1) / T').
        worst_case_opening: whether B' counts each forced play at its bound, as the paper does, or at
            what it used.
    """

    capturable, stochastic = True, False
    units: Tensor
    logits: Tensor
    pace: Tensor
    z: Tensor

    def __init__(self, z_factor: float = 0.5, step_factor: float = 1.0, worst_case_opening: bool = True) -> None:
        super().__init__()
        self.z_factor = checks.number("z_factor", z_factor)
        self.step_factor = checks.number("step_factor", step_factor)
        self.worst_case_opening = worst_case_opening
        self.step, self.revised = 0.0, False

    def setup(self) -> None:
        super().setup()
        self.register_buffer("units", self.problem.budget / self.problem.sure_plays)
        self.register_buffer("logits", self.prices.new_zeros(self.stream.runs, self.problem.outputs))
        self.register_buffer("pace", torch.zeros_like(self.prices))
        self.register_buffer("z", self.prices.new_zeros(self.stream.runs, 1))

    def calibrate(self, opening: Opening, posterior: Belief, ledger: Balance) -> None:
        problem = self.problem
        if not problem.resources:
            return
        used = opening.rounds if self.worst_case_opening else ledger.spent / self.units
        budget_left = (ledger.budget / self.units - used).clamp(min=1).expand_as(self.pace)  # B'
        rounds_left = max(problem.horizon - opening.rounds, 1)  # T'

        # The lemma's program has K / N_S on both sides. Dividing it out leaves a smaller pace.
        share = opening.candidates.shape[1] / problem.arms
        solution = knapsack.solve(opening.expected(posterior), ledger.budget * (share / problem.horizon))
        optimum = problem.horizon * solution.value / share
        self.z = (self.z_factor * share * optimum / budget_left.amin(-1)).unsqueeze(-1)
        self.pace = budget_left / rounds_left
        self.step = self.step_factor * math.sqrt(2 * math.log(problem.outputs) / rounds_left)
        self._reprice()

    def revise(self, problem: Problem) -> None:
        self.revised |= problem.horizon != self.problem.horizon or not torch.equal(problem.budget, self.problem.budget)
        super().revise(problem)
        units = (problem.budget / problem.sure_plays).to(self.units.device)
        if problem.resources and not torch.equal(units, self.units):
            # Z is the worth of one unit, and the pace is counted in units.
            self.z = self.z * (units / self.units).amax()
            self.pace, self.units = self.pace * self.units / units, units
            self._reprice()

    def on_feedback(self, feedback: Feedback, ledger: Balance) -> None:
        if feedback.billed:
            self.update(feedback.billed, ledger)

    def update(self, plays: Plays, ledger: Balance) -> None:
        if self.revised:
            self.pace, self.revised = ledger.pace() / self.units, False
        outcomes = plays.outcomes
        payoff_gradient = outcomes[..., 1:].sum(1) / self.units - outcomes.shape[1] * self.pace
        self.logits[:, :-1].add_(payoff_gradient, alpha=self.step)
        self._reprice()

    def _reprice(self) -> None:
        self.prices = self.z * self.logits.softmax(-1)[:, :-1] / self.units
