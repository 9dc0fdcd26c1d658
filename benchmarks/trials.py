"""Made-up trials with the faults of real ones. Each function takes a generator, and gives a `Case`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, softmax

Random = np.random.Generator


class Case(NamedTuple):
    log: pd.DataFrame  # its arms are numbers
    means: np.ndarray  # [rows, arms], the expected rewards of rounds like these
    logged: np.ndarray  # [rows, arms], the logging policy's chances
    options: dict[str, Any]  # for `evaluate`
    weights: np.ndarray | float = 1.0

    def truth(self, decisions: pd.DataFrame) -> tuple[float, float]:
        """What the decisions earn, and how much more that is than the logging policy does."""
        arms = decisions["arm"].astype(float).fillna(-1).to_numpy(int)
        reward = (self.weights * self.means[np.arange(len(arms)), arms] * (arms >= 0)).sum()
        return reward, reward - (self.weights * (self.means * self.logged).sum(1)).sum()


def _case(random: Random, means: np.ndarray, chances: Any, noise: Any, draws: Any = None, **columns: Any) -> Case:
    """`draws` [rows] are uniform, and pick the arms. Without `noise` the rewards are clicks."""
    chances, rows = np.broadcast_to(chances, means.shape), np.arange(len(means))
    draws = random.random(len(means)) if draws is None else draws
    arms = (draws[:, None] > chances.cumsum(1)[:, :-1]).sum(1)
    rewards = 1 * (random.random(len(means)) < means[rows, arms]) if noise is None else means[rows, arms] + noise
    return Case(pd.DataFrame({**columns, "arm": arms, "reward": rewards}), means, chances, {"randomised": True})


def _two(chance: Any) -> np.ndarray:
    return np.column_stack([1 - chance, chance])


def _dates(days: np.ndarray) -> pd.Index:
    return (pd.Timestamp("2026-03-01") + pd.to_timedelta(days, "D")).round("s")


def _shuffled(random: Random, case: Case) -> Case:
    order = random.permutation(len(case.log))
    return case._replace(log=case.log.take(order), means=case.means[order], logged=case.logged[order])


def _lift(random: Random, x: np.ndarray) -> np.ndarray:
    """[rows, 2]. In half the logs the arms are equal, and in the rest the second helps where x is above a half."""
    return np.outer(x - 0.5, [0, random.integers(2)])


def equal_arms(random: Random, rows: int = 2000) -> Case:
    columns = {f"x{i}": random.random(rows) for i in range(random.integers(3))}
    return _case(random, np.full((rows, 2), 20.0), 0.5, random.normal(0, 3, rows), **columns)


def ramp_up(random: Random, rows: int = 6000) -> Case:
    """The new arm's share and everyone's rate jump in the second week. The file is sorted by customer."""
    day, x = random.integers(14, size=rows), random.random(rows)
    means = np.where(day < 7, 0.1, 0.2)[:, None] + 0.1 * _lift(random, x)
    columns = {"user_id": np.arange(rows), "date": _dates(day).strftime("%d/%m/%Y"), "x": x}
    return _case(random, means, _two(np.where(day < 7, 0.1, 0.5)), None, **columns)


def gradual_ramp_up(random: Random, rows: int = 4000) -> Case:
    """Both rise from moment to moment, and the propensities are estimated."""
    time, x = random.random(rows), random.random(rows)
    means, noise = 10 + 4 * time[:, None] + 2 * _lift(random, x), random.normal(0, 2, rows)
    return _case(random, means, _two(0.1 + 0.7 * time), noise, sent=_dates(30 * time), x=x)._replace(options={})


def one_arm_for_each_customer(random: Random, customers: int = 100) -> Case:
    who = random.permutation(np.arange(customers).repeat(random.geometric(1 / 25, customers)))
    x, noise = random.random(customers)[who], random.normal(0, 3, customers)[who] + random.normal(0, 3, len(who))
    return _case(random, 20 + 4 * _lift(random, x), 0.5, noise, random.random(customers)[who], user_id=who, x=x)


def one_arm_for_each_store(random: Random, stores: int = 16, rows: int = 2000) -> Case:
    """No heading says that the column is an id."""
    where, x = random.integers(stores, size=rows), random.random(rows)
    noise, draws = random.normal(0, 1, stores)[where] + random.normal(0, 3, rows), random.permutation(stores) / stores
    return _case(random, 20 + 4 * _lift(random, x), 0.5, noise, draws[where] + 0.01, store=where, x=x)


def returning_customers(random: Random, customers: int = 150, rows: int = 3000) -> Case:
    """The arm is drawn afresh at each visit. Each customer has a level and a taste of their own."""
    who, x = random.integers(customers, size=rows), random.random(rows)
    case = _case(random, 20 + 4 * _lift(random, x), 0.5, random.normal(0, 2, rows), customer=who, x=x)
    case.log["reward"] += random.normal(0, 3, (customers, 2))[who, case.log["arm"]]
    return case


def switchback(random: Random, spells: int = 60, length: int = 50) -> Case:
    """The arm is drawn for a spell of time, and the noise carries over from row to row."""
    x, draws = random.random(rows := spells * length), random.random(spells).repeat(length)
    noise = lfilter([1], [1, -0.95], random.normal(size=rows))
    case = _case(random, 20 + 4 * _lift(random, x), 0.5, noise, draws, timestamp=_dates(np.arange(rows) / 100), x=x)
    return _shuffled(random, case)


def persistent_noise(random: Random, rows: int = 3000) -> Case:
    """Each arm's noise carries over, and only the order of the rows tells the time."""
    x, noise = random.random(rows), lfilter([1], [1, -0.9], random.normal(size=(2, rows)))
    case = _case(random, 20 + 4 * _lift(random, x), 0.5, 0.0, x=x)
    case.log["reward"] += noise[case.log["arm"], np.arange(rows)]
    return case


def hidden_segment(random: Random, rows: int = 4000) -> Case:
    """The logger favoured an arm by a segment that the file lacks, and wrote the chance under some heading."""
    x, keen = random.random(rows), random.random(rows) < 0.5
    means = np.column_stack([0.2 + 0.3 * x, 0.5 - 0.3 * x, np.full(rows, 0.3)]) + 0.3 * keen[:, None]
    case = _case(random, means, np.where(np.arange(3) == 1 - keen[:, None], 0.8, 0.1), None, x=x)
    case.log[str(random.choice(["probability", "p", "logging_prob"]))] = case.logged[np.arange(rows), case.log["arm"]]
    return case._replace(options={})


def chance_of_treatment(random: Random, rows: int = 4000) -> Case:
    """`propensity` is the second arm's chance in every row. It follows a level that the file lacks."""
    x, level = random.random(rows), random.normal(size=rows)
    chance, means = 0.1 + 0.8 * expit(level + random.normal()), 10 + level[:, None] + 2 * _lift(random, x)
    return _case(random, means, _two(chance), random.normal(size=rows), x=x, propensity=chance)._replace(options={})


def attributes_of_arms(random: Random, rows: int = 4000, arms: int = 20) -> Case:
    case = _case(random, np.tile([0.05, 0.2], (rows, arms // 2)), 1 / arms, None, hour=random.random(rows))
    case.log["category"] = np.where(case.log["arm"] % 2, "shoes", "hats")
    return case


def thinned_rows(random: Random, rows: int = 20_000) -> Case:
    """Nine in ten of the rows with no click were dropped, and the rest have a weight of 10."""
    x = random.random(rows)
    case = _case(random, 0.04 + 0.06 * _lift(random, x), 0.5, None, x=x)
    weights = np.where(case.log["reward"], 1, 10)
    kept = random.random(rows) < 1 / weights
    log = case.log.assign(sample_weight=weights)[kept]
    return Case(log, case.means[kept], case.logged[kept], case.options, weights[kept])


def second_outcome(random: Random, rows: int = 8000) -> Case:
    """Only visitors buy, and the arm may bring visits. The column has no telling name, and no flag is given."""
    rates = np.array([0.1, 0.1 + 0.08 * random.random()])
    case = _case(random, np.tile(rates, (rows, 1)), 0.5, None, age=random.integers(18, 80, rows))
    visited, bought = case.log["reward"], random.random(rows) < 0.3
    log = case.log.assign(stage=visited, reward=visited * bought * random.gamma(4, 25, rows))
    options = {"budget": {"usd": 0.1 * rows}, "consumption": {"usd": {0: 0, 1: 1}}}
    return Case(log, 30 * case.means, case.logged, options)


KINDS: dict[str, Callable[[Random], Case]] = {
    each.__name__.replace("_", " "): each
    for each in (
        *(equal_arms, ramp_up, gradual_ramp_up, one_arm_for_each_customer, one_arm_for_each_store),
        *(returning_customers, switchback, persistent_noise, hidden_segment, chance_of_treatment),
        *(attributes_of_arms, thinned_rows, second_outcome),
    )
}


def sound(random: Random) -> Case:
    """Features of every type explain up to nearly all of the reward, and in two logs of three decide the arm too."""
    rows, arms = int(random.choice([300, 2000, 10_000])), int(random.choice([2, 2, 3, 8]))
    columns = {
        "score": random.normal(size=rows),
        "past_spend": random.lognormal(3, 1, rows) * (random.random(rows) < 0.6),
        "visits": random.poisson(2, rows),
        "member": random.random(rows) < 0.3,
        "region": random.integers(6, size=rows),
        "churn_probability": random.beta(*random.uniform(1, 9, 2), rows),
    }
    values = np.column_stack(list(columns.values())).astype(float)
    values = (values - values.mean(0)) / values.std(0)
    slopes = random.normal(0, 2, 6) * (random.permutation(6) <= random.integers(3))
    level = values @ slopes
    means = level[:, None] + values @ random.normal(0, 0.3, (6, arms)) * random.integers(2)
    source = random.integers(3)
    chances = 0.2 / arms + 0.8 * softmax(np.outer(level / level.std(), random.normal(size=arms)) * (source > 0), 1)
    columns |= {"region": np.array(list("ABCDEF"))[columns["region"]], "date": _dates(random.integers(28, size=rows))}
    noise = random.normal(0, 10 ** random.uniform(-1, 0.5), rows)
    case = _case(
        random, *((means + 30, chances, noise), (expit(means - 1), chances, None))[random.integers(2)], **columns
    )
    if source == 1:
        case.log["propensity"] = chances[np.arange(rows), case.log["arm"]].round(3)
    return case._replace(options={"randomised": source == 0})
