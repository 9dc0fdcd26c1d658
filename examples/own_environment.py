"""An environment of your own: offers to customers, where a discount is paid only when it is taken up.

In a config it is `environment: {class: own_environment.Offers}`.
"""

import torch

import torchbandit as tb
from torchbandit import knapsack


class Offers(tb.environments.Environment):
    """Half of the offers suit loyal customers and half suit new ones. A customer is (loyalty, 1 - loyalty)."""

    def __init__(self, offers=12, horizon=3000, discounts=150.0):
        super().__init__()
        self.problem = tb.Problem(arms=offers, features=2, horizon=horizon, budget=discounts, max_consumption=0.5)

    def setup(self):
        self.labels = (self.stream.child("kinds").uniform(self.problem.arms) < 0.5).long()
        self.register_buffer("uptake", torch.tensor([[0.6, 0.1], [0.1, 0.4]], dtype=torch.float64)[self.labels])
        self.register_buffer("payoff", torch.tensor([[1.0, 0.5], [1.0, 0.2]], dtype=torch.float64)[self.labels])
        self.customers, self.luck = self.stream.child("customers"), self.stream.child("luck")

    def contexts(self, round, rounds):
        loyalty = self.customers.uniform(rounds, 1, 1, start=round)
        return torch.cat([loyalty, 1 - loyalty], -1), None  # shared by all offers, which are all available

    def outcomes(self, round, arms, contexts):
        runs = torch.arange(len(arms), device=arms.device).unsqueeze(1)
        chance = (self.uptake[runs, arms] * contexts).sum(-1)
        taken = self.luck.uniform(arms.shape[1], start=round) < chance
        return taken.unsqueeze(-1) * self.payoff[runs, arms], chance

    def optimum(self):
        """The best policy on the customers that each run meets."""
        horizon = self.problem.horizon
        chances = self.contexts(0, horizon)[0][:, :, 0] @ self.uptake.mT
        best = knapsack.solve(chances.unsqueeze(-1) * self.payoff.unsqueeze(1), self.problem.budget / horizon)
        return tb.environments.Optimum(horizon * best.value, horizon * best.gap)


def share_of_optimum(build):
    environment = Offers().start(runs=8)
    tally = tb.simulate(build(environment.problem, runs=8), environment)
    return (tally.reward / environment.optimum().value).mean().item()


if __name__ == "__main__":
    tb.testing.check_environment(Offers())
    print(f"default {share_of_optimum(tb.Learner):.2f}, uniform {share_of_optimum(tb.baselines.uniform):.2f} of OPT")
