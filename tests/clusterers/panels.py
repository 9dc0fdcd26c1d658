"""Data with known clusters, and a score for recovering them. The benchmark uses them too."""

from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from torchbandit.core.statistics import Statistics
from torchbandit.environments import Synthetic

CLASSO_SAMPLE = Path(__file__).parents[3] / "shared" / "data" / "classo_sample"

# Per cent of units classified correctly, by (units, periods): Table 1 of Gao and Shi,
# "Implementing Convex Optimization in R".
PUBLISHED = {
    (100, 15): 89.87,
    (100, 25): 96.45,
    (100, 50): 99.65,
    (200, 15): 90.19,
    (200, 25): 96.68,
    (200, 50): 99.69,
}


def summarise(contexts, outcomes):
    """Statistics of a balanced panel: [runs, arms, plays, features] and [runs, arms, plays, outputs]."""
    rows = torch.cat([contexts, outcomes, torch.ones_like(outcomes[..., :1])], -1).double()
    return Statistics(rows.mT @ rows, contexts.shape[-1])


def published_design(runs, units, periods, seed):
    """Su, Shi and Phillips's first design, demeaned within unit: contexts, outcomes and true labels."""
    random = np.random.default_rng([seed, units, periods])
    labels = np.repeat([0, 1, 2], [3 * units // 10, 3 * units // 10, 4 * units // 10])
    slopes = np.array([[0.4, 1.6], [1, 1], [1.6, 0.4]])[labels]
    effects = random.normal(size=(runs, units, 1, 1))
    x = 0.2 * effects + random.normal(size=(runs, units, periods, 2))
    y = x @ slopes[..., None] + effects + random.normal(size=(runs, units, periods, 1))
    x, y = (torch.tensor(values - values.mean(2, keepdims=True)) for values in (x, y))
    return x, y, torch.tensor(labels).expand(runs, -1)


def overlapping(runs, seed, units=50, periods=12):
    """Two groups whose slopes are 0.5 apart, about 2 standard errors of a unit's: contexts, outcomes, labels."""
    random, labels = np.random.default_rng(seed), np.arange(units) % 2
    x = random.normal(size=(runs, units, periods, 3))
    slopes = np.array([[1.0, 0.3, 0], [1.0, 0, 0.4]])[labels]
    y = x @ slopes[..., None] + 0.8 * random.normal(size=(runs, units, periods, 1))
    return torch.tensor(x), torch.tensor(y), torch.tensor(labels).expand(runs, -1)


def classo_sample():
    """The R package classo's sample panel as one run: contexts, outcomes and the labels that it reports."""
    panel = torch.tensor(np.loadtxt(CLASSO_SAMPLE / "panel.csv.gz", delimiter=",", skiprows=1)).view(1, 200, 25, 5)
    units = np.loadtxt(CLASSO_SAMPLE / "units.csv", int, delimiter=",", skiprows=1)
    return panel[..., 3:], panel[..., 2:3], torch.tensor(units[None, :, 2] - 1)


def forced_plays(runs, seed, arms=54, plays=54, **scenario):
    """The first `arms` arms of a `Synthetic`, played in turn: contexts, outcomes and true labels."""
    environment = Synthetic(**scenario).start(runs, seed)
    order = torch.arange(arms).repeat_interleave(plays).expand(runs, -1)
    contexts = environment.stream.child("forced").uniform(arms * plays, environment.problem.features)
    outcomes, _ = environment.outcomes(0, order, contexts)
    shape = (runs, arms, plays, -1)
    return contexts.view(shape), outcomes.view(shape), environment.labels[:, :arms]


def accuracy(labels, truth):
    """The share of each run's arms that are right under the best matching of labels; -1 is wrong."""
    shares = []
    for found, true in zip(labels.numpy(), truth.numpy(), strict=True):
        table = np.zeros((found.max() + 2, true.max() + 1))
        np.add.at(table, (found + 1, true), 1)
        shares.append(table[1:][linear_sum_assignment(table[1:], maximize=True)].sum() / len(true))
    return np.array(shares)


def cluster_counts(labels):
    """How many clusters each run uses."""
    return np.array([len(set(row) - {-1}) for row in labels.tolist()])
