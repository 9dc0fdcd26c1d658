"""A part of your own. `torchbandit run examples/own_part.yaml --out runs/own-part` ablates it."""

import torch

import torchbandit as tb


class EpsilonGreedy(tb.oracles.Oracle):
    """Plays the best arm on the posterior mean, or with chance `epsilon` a random one."""

    def __init__(self, epsilon=0.05):
        super().__init__()
        self.epsilon = epsilon

    def forward(self, posterior, weights, rounds_left):
        value = posterior.value(weights)

        def score(contexts, round):
            mean, _ = value(contexts)  # [runs, rounds, arms]
            explores = self.stream.uniform(mean.shape[1], 1, start=round) < self.epsilon
            return torch.where(explores, 0.0, mean)  # the learner breaks ties at random

        return score


if __name__ == "__main__":
    tb.testing.check_part(EpsilonGreedy())
    print("EpsilonGreedy keeps the contract")
