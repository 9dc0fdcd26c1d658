"""Vowpal Wabbit as a learner in an experiment. It needs `pip install vowpalwabbit`.

Run it with `torchbandit run examples/outside_agent.yaml --out runs/outside`.
"""

import numpy as np
from vowpalwabbit import Workspace


class VowpalWabbit:
    """A model for each run. It knows nothing of budgets, so it plays its favourites until the ledger stops it."""

    def __init__(self, runs, seed, first_run, flags="--squarecb"):
        self.models = [Workspace(f"--cb_explore_adf -q af {flags} --quiet") for _ in range(runs)]
        self.luck = [np.random.default_rng([seed, first_run + run]) for run in range(runs)]
        self.drawn = {}

    def act(self, contexts, available):
        """contexts [runs, rounds, arms or 1, features] and available [runs, rounds, arms] -> arms [runs, rounds]."""
        contexts = contexts.expand(*available.shape, -1).tolist()
        arms = np.full(available.shape[:2], -1)
        self.drawn.clear()
        for run, round in available.any(-1).nonzero().tolist():
            offered = available[run, round].nonzero().flatten().tolist()
            lines = [as_line(arm, contexts[run][round][arm]) for arm in offered]
            chances = np.array(self.models[run].predict(lines))
            place = self.luck[run].choice(len(offered), p=chances / chances.sum())
            arms[run, round], self.drawn[run, round] = offered[place], (lines, place, chances[place])
        return arms

    def observe(self, decision, rewards, consumption):
        """`decision.arms` is -1 wherever the ledger refused a play."""
        for run, round in (decision.arms >= 0).nonzero().tolist():
            lines, place, chance = self.drawn[run, round]
            lines[place] = f"0:{-rewards[run, round].item()}:{chance} {lines[place]}"
            self.models[run].learn(lines)


def as_line(arm, features):
    return f"|a arm{arm} |f " + " ".join(f"x{i}:{value:.5f}" for i, value in enumerate(features))
