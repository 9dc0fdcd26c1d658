"""Logs drawn from worlds in which every arm's outcome is known, so that an estimate can be set beside the truth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class World(NamedTuple):
    features: pd.DataFrame  # a row for each round
    outcomes: np.ndarray  # [rounds, arms, 1 + resources], one of which a log shows
    expected: np.ndarray  # the same without luck, where that is known
    resources: list[str]


def table(folder: Path) -> World:
    """A replay table that has every arm in every round."""
    plays = pd.read_csv(folder / "outcomes.csv.gz").sort_values(["round", "arm"])
    features = pd.read_csv(folder / "contexts.csv.gz").sort_values("round", ignore_index=True).drop(columns="round")
    costs = [name for name in plays if name.startswith("cost_")]
    outcomes = plays[["reward", *costs]].to_numpy(float).reshape(len(features), -1, 1 + len(costs))
    return World(features, outcomes, outcomes, [name.removeprefix("cost_") for name in costs])


def clicks(
    random: np.random.Generator, rounds: int = 20_000, arms: int = 8, width: int = 4, rate: float = 0.01
) -> World:
    """Offers with prices tenfold apart, whose chances of a click follow the features through a logistic link."""
    features = random.normal(size=(rounds, width))
    odds = np.exp(random.normal(0, 0.4, arms) + features @ random.normal(0, 0.6 / width**0.5, (width, arms)))
    odds *= rate / (1 - rate) / odds.mean()
    chances, costs = odds / (1 + odds), np.geomspace(0.1, 1, arms) * np.exp(0.3 * features[:, :1])
    drawn = random.random(chances.shape) < chances, costs * random.gamma(8, 1 / 8, costs.shape)
    return World(pd.DataFrame(features).add_prefix("x"), np.stack(drawn, -1), np.stack([chances, costs], -1), ["usd"])


def draw(world: World, random: np.random.Generator, skewed: bool) -> pd.DataFrame:
    """One arm a round. A skewed policy has favourites, which change with a feature, and gives 30% out evenly."""
    rounds, arms = world.outcomes.shape[:2]
    chances = np.full((rounds, arms), 1 / arms)
    if skewed:
        lead = world.features.select_dtypes("number").iloc[:, -1].rank(pct=True).fillna(0.5).to_numpy() - 0.5
        liking = np.exp(random.normal(0, 1.5, arms) + lead[:, None] * random.normal(0, 3, arms))
        chances = 0.3 * chances + 0.7 * liking / liking.sum(1, keepdims=True)
    played = (chances.cumsum(1) < random.random((rounds, 1))).sum(1).clip(max=arms - 1)
    shown = world.outcomes[np.arange(rounds), played].T
    outcomes = dict(zip(["reward", *(f"cost_{name}" for name in world.resources)], shown, strict=True))
    return world.features.assign(arm=played, propensity=chances[np.arange(rounds), played], **outcomes)


def truth(world: World, decisions: pd.DataFrame) -> np.ndarray:
    """What an evaluation's decisions earn and cost, [1 + resources]."""
    played = decisions.dropna()
    return world.expected[played["row"], played["arm"].astype(int)].sum(0)
