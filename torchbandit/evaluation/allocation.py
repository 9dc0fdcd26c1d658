"""Arms for a new list of rows, from a model of the whole log."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchbandit import limits
from torchbandit.data import ReadOptions
from torchbandit.data.options import checked_options
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation.assignment import Options, assign, of_chosen
from torchbandit.evaluation.crossfit import FREE, CrossFit, Key, scarce_among
from torchbandit.evaluation.labels import named_budget, with_ids
from torchbandit.evaluation.lists import ListReader, Rows
from torchbandit.evaluation.model import Predictor
from torchbandit.io import migrations, storage
from torchbandit.learner import Learner

FILE = "allocator.pt"
_CELLS_AT_ONCE = 500_000
_NEVER = 1e4  # times the rewards' spread: what a round is taken to be worth if none may be skipped


class Calibration(NamedTuple):
    """How the model's predictions fared on rows that it had not seen, under policies from free to unlimited.

    Fields that lead with [policies] lose that axis `at` one budget.
    """

    paces: np.ndarray  # [policies, resources], what a round used
    shifts: np.ndarray  # [policies], the reward that a play earns beyond its prediction
    variances: np.ndarray  # [policies], the square of half the 95% interval of a round's mean reward, over its plays
    lifts: np.ndarray  # [policies], the least that it surely earned beyond the free arm
    factors: np.ndarray  # [policies, resources], cost over predicted cost
    errors: np.ndarray  # [policies, resources], half the 95% interval of a total cost, as a share of it
    reliability: np.ndarray  # [resources], as in `Bills`
    noise: np.ndarray  # [resources], as in `Bills`
    means: np.ndarray  # [arms, resources]

    @classmethod
    def of(cls, fit: CrossFit) -> "Calibration":
        rounds, free = fit.evidence.design.rounds, fit.estimate(FREE) if FREE in fit.choices else None

        def figures(key: Key) -> tuple[Any, ...]:
            estimate, of_folds = fit.estimate(key), zip(fit.bills, fit.policies[key], strict=True)
            costs, (_, low, high) = estimate.costs, estimate.reward()
            return (
                costs / rounds,
                estimate.surprise,
                ((high - low) / 2) ** 2 / rounds / max(estimate.plays, 1),
                estimate.gain_over(free).low if free else 1.0,
                np.mean([bills.factor(policy.arms(bills.batch)) for bills, policy in of_folds], 0),
                estimate.cost_margins / np.where(costs > 0, costs, np.inf),
            )

        policies = [figures(key) for key in sorted(fit.policies) if key[0] == "learned"]
        if free:  # it has no bills to learn from
            policies.insert(0, figures(FREE)[:3] + policies[0][3:])
        return cls._make(
            [
                *map(np.array, zip(*policies, strict=True)),
                np.mean([bills.reliability for bills in fit.bills], 0),
                np.mean([bills.noise for bills in fit.bills], 0),
                np.mean([bills.batch.expected[..., 1:].mean(0) for bills in fit.bills], 0),
            ]
        )

    def at(self, pace: np.ndarray) -> "Calibration":
        """Interpolated between the policies that use about `pace` [resources] of its tightest budget."""
        places, used = np.arange(len(self.paces)), np.maximum.accumulate(self.paces)
        place = min(map(partial(np.interp, fp=places), pace, used.T), default=places[-1])
        shares = (1 - abs(places - place)).clip(min=0)
        return Calibration._make([*(shares @ values for values in self[:-3]), *self[-3:]])


class Terms(NamedTuple):
    arms: list[str]
    resources: list[str]
    allowed: np.ndarray  # bool [arms]
    pace: np.ndarray  # [resources], the evaluated budget of a round, and inf where there is none
    rewards: np.ndarray  # [2], the least and the largest in the log


@dataclass(frozen=True, eq=False)
class Allocator:
    reader: ListReader
    predictor: Predictor
    calibration: Calibration
    terms: Terms

    def allocate(self, source: Source, budget: Mapping[str, float] | None, options: ReadOptions | None) -> pd.DataFrame:
        """As `Evaluation.allocate`."""
        arms, resources, allowed, pace, rewards = self.terms
        amounts = None if budget is None else named_budget(budget, resources)
        count = len((rows := self.reader.read(source, checked_options(options))).order)
        cells = count * len(arms) * (1 + len(resources))
        limits.check(rows.name, "predictions (rows x arms x outcomes)", cells, limits.CELLS)
        amounts = pace * count if amounts is None else amounts
        calibration, limited = self.calibration.at(amounts / count), np.isfinite(amounts)

        offered, best = self._options(rows, calibration)
        chosen = assign(offered._replace(costs=list(compress(offered.costs, limited))), amounts[limited])
        plays = chosen < allowed.sum()
        if self._skips_no_round and not plays.all():
            raise InputError(f"the budget does not cover an arm for each of {count:,} rows, and none may go without")
        earned = (best + of_chosen(offered.rewards, chosen) + calibration.shifts).clip(*rewards) * plays
        spent = {name: of_chosen(costs, chosen) for name, costs in zip(resources, offered.costs, strict=True)}
        if calibration.lifts <= 0 and any(each.any() for each in compress(spent.values(), scarce_among(pace))):
            warnings.warn("the evaluation did not show that spending earns more than the free arm alone", stacklevel=3)

        found = {"arm": pd.Series([*compress(arms, allowed), None]).array.take(chosen), "expected_reward": earned}
        found |= {f"expected_cost_{name}": values for name, values in spent.items()}
        allocation = with_ids(rows.ids, pd.DataFrame(found).take(rows.order.argsort()).set_axis(rows.ids.index))
        allocation.attrs = {
            "budget": dict(compress(zip(resources, amounts.tolist(), strict=True), limited)),
            "margin": {name: self._margin(i, spent[name], calibration) for i, name in enumerate(spent)},
            "reward_margin": float((calibration.variances * plays.mean()) ** 0.5 * count),
        }
        return allocation

    def save(self, path: storage.FilePath) -> None:
        content = {
            "reader": self.reader.state(),
            "learner": self.predictor.learner.snapshot(),
            "fixed": torch.tensor(self.predictor.fixed),
            "calibration": _stored(self.calibration._asdict()),
            "terms": _stored(self.terms._asdict()),
        }
        storage.write(path, "allocator", migrations.newest("allocator"), content, private=True)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Allocator":
        content = storage.read(path, "allocator", migrations.newest("allocator"))
        terms, calibration = Terms(**_loaded(content["terms"])), Calibration(**_loaded(content["calibration"]))
        predictor = Predictor(Learner.restore(content["learner"]), float(terms.rewards[0]), content["fixed"].numpy())
        return cls(ListReader.from_state(content["reader"]), predictor, calibration, terms)

    @property
    def _skips_no_round(self) -> bool:
        return self.predictor.learner.explorer.no_op_score < 0

    def _options(self, rows: Rows, calibration: Calibration) -> tuple[Options, np.ndarray]:
        """With the costs of every resource, and each row's best reward [rows]. Both are in the rows' `order`."""
        allowed, count = self.terms.allowed, len(rows.order)
        rewards, best = np.empty((count, allowed.sum() + 1), np.float32), np.empty(count)
        fixed = np.pad(self.predictor.fixed[allowed], ((0, 1), (0, 0))).T
        varying = {i: np.zeros_like(rewards) for i, costs in enumerate(fixed) if np.isnan(costs).any()}
        size = _CELLS_AT_ONCE // len(allowed) + 1
        for some in (slice(start, start + size) for start in range(0, count, size)):
            expected = self.predictor(rows.contexts[rows.order[some]])[0]
            best[some] = (earned := expected[:, allowed, 0]).max(1)
            rewards[some, :-1] = earned - best[some, None]
            for i, costs in varying.items():
                means, reliability = calibration.means[allowed, i], calibration.reliability[i]
                tempered = means + reliability * (expected[:, allowed, 1 + i] - means)
                costs[some, :-1] = tempered * calibration.factors[i]
        rewards[:, -1] = _NEVER * (rewards[:, :-1].min() or -1) if self._skips_no_round else -best
        return Options(rewards, [varying.get(i, costs[None]) for i, costs in enumerate(fixed)]), best

    def _margin(self, resource: int, spent: np.ndarray, calibration: Calibration) -> float:
        """From the model's error, and the luck of the list's own bills."""
        if not np.isnan(self.predictor.fixed[:, resource]).any():
            return 0.0
        luck = 1.96 * np.sqrt(calibration.noise[resource] * (spent @ spent))
        return float(np.hypot(calibration.errors[resource] * spent.sum(), luck))


def _stored(values: dict[str, Any]) -> dict[str, Any]:
    return {name: torch.tensor(each) if isinstance(each, np.ndarray) else each for name, each in values.items()}


def _loaded(values: dict[str, Any]) -> dict[str, Any]:
    return {name: each.numpy() if isinstance(each, torch.Tensor) else each for name, each in values.items()}
