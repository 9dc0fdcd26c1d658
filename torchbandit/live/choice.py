"""A live decision, and how it explains itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbandit.live.names import Names
from torchbandit.live.plays import Draw, Id
from torchbandit.live.terms import Terms
from torchbandit.policy import Proposal

REASONS = {
    "unavailable": "no arm is available",
    "exhausted": "what is left of the budget does not cover any available arm",
    "reserved": "what is left of the budget is held for plays whose bills have not come",
    "unprofitable": "no arm is expected to earn enough to be worth playing",
    "explorer": "the explorer or the chooser allows none of the available arms",
}
_DIGITS = 2


@dataclass(frozen=True, eq=False)
class Choice:
    """What `Deployment.act` decided: score = expected reward - prices . expected consumption + bonus.

    It prints as a sentence that says why.

    Attributes:
        id: names the decision in feedback. It is the caller's own, or else counts the decisions from 0.
        arm: None for the no-op, whose score and its terms are 0.
        reason: why it was a no-op: unavailable, exhausted, reserved, unprofitable or explorer. Else None.
        bonus: what the oracle added for its uncertainty.
        prices: the reward that a unit of each resource was worth.
        propensity: the chance that this arm, or the no-op, had. NaN is unknown: see `Decision.propensities`.
        repeated: whether its id had been decided before. The budget covers one play for an id, and no second one.
    """

    id: Id
    arm: str | None
    reason: str | None
    score: float
    expected_reward: float
    expected_consumption: dict[str, float]
    bonus: float
    prices: dict[str, float]
    propensity: float
    _account: "Account | StoredAccount" = field(repr=False)
    repeated: bool = False

    def table(self) -> pd.DataFrame:
        """Every arm's score and its terms, best first, and whether it was available and affordable."""
        return (
            pd.DataFrame(self._account.columns()).set_index("arm").sort_values("score", ascending=False, kind="stable")
        )

    def __str__(self) -> str:
        columns = self._account.columns()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        options = {
            row["arm"]: Option(
                row["arm"],
                row["reward"],
                {name: row[f"cost_{name}"] for name in self.prices},
                row["score"] - row["bonus"],
                row["score"],
            )
            for row in rows
            if row["available"] and row["affordable"]
        }
        if self.reason is not None:
            return of_no_op(self.id, self.reason, list(options.values()))
        chosen = options.pop(self.arm)
        informed = any(row["reward"] or row["score"] != row["bonus"] for row in rows)
        return of_play(self.id, chosen, list(options.values()), informed)


class Account(NamedTuple):
    """What a decision rested on. The terms of each arm's score are worked out when they are asked for."""

    names: Names
    scores: list[float]  # [arms], as are the next two
    available: list[bool]
    affordable: list[bool]
    expected: list[list[float]]  # [1 + resources][arms]
    caps: list[list[float]]  # [arms][resources], the most that each cost counts for
    prices: list[float]

    @classmethod
    def of(cls, proposal: Proposal, terms: Terms, available: list[bool]) -> "Account":
        decision, balance = proposal.decision, proposal.balance
        scores, fits, expected = (
            each.tolist()[0][0] for each in (decision.scores, balance.affordable(), proposal.outcomes.mT)
        )
        own = balance.per_play.reservations
        caps = terms.caps if own.ndim == 2 else own.tolist()[0][0]
        return cls(terms.names, scores, available, fits, expected, caps, decision.prices.tolist()[0])

    def row(self, arm: int) -> dict[str, Any]:
        score, reward = self.scores[arm], self.expected[0][arm]
        costs = [
            min(cost[arm], cap) if cap else 0.0 for cost, cap in zip(self.expected[1:], self.caps[arm], strict=True)
        ]
        row = {"arm": self.names.arms[arm], "score": score, "reward": reward}
        for name, cost in self.names.named(costs).items():
            row[f"cost_{name}"] = cost
        bonus = score - reward + sum(map(mul, costs, self.prices))
        return row | {"bonus": bonus, "available": self.available[arm], "affordable": self.affordable[arm]}

    def named_prices(self) -> dict[str, float]:
        return self.names.named(self.prices)

    def columns(self) -> dict[str, list[Any]]:
        rows = list(map(self.row, range(len(self.scores))))
        return {name: [row[name] for row in rows] for name in rows[0]}

    def state(self) -> dict[str, Any]:
        """As a `Draw` keeps it."""
        return {"prices": self.named_prices(), "columns": self.columns()}


class StoredAccount(NamedTuple):
    """An `Account` from its `state`."""

    state: dict[str, Any]

    def row(self, arm: int) -> dict[str, Any]:
        return {name: column[arm] for name, column in self.columns().items()}

    def named_prices(self) -> dict[str, float]:
        return dict(self.state["prices"])

    def columns(self) -> dict[str, list[Any]]:
        return self.state["columns"]


def choice_of(draw: Draw, account: Account | StoredAccount, repeated: bool = False) -> Choice:
    row, prices = account.row(draw.arm) if draw.arm >= 0 else {}, account.named_prices()
    return Choice(
        id=draw.id,
        arm=row.get("arm"),
        reason=draw.reason,
        score=row.get("score", 0.0),
        expected_reward=row.get("reward", 0.0),
        expected_consumption={name: row.get(f"cost_{name}", 0.0) for name in prices},
        bonus=row.get("bonus", 0.0),
        prices=prices,
        propensity=math.nan if draw.propensity is None else draw.propensity,
        _account=account,
        repeated=repeated,
    )


def no_op_reasons(scores: Tensor, available: Tensor | None, fits: Tensor, would_fit: Tensor, no_op: float) -> Tensor:
    """Why each round would be a no-op, as a position in `REASONS`: [runs, rounds].

    The tensors broadcast to [runs, rounds, arms]. An arm `would_fit` once every reservation is released.
    """
    available = torch.ones_like(scores, dtype=torch.bool) if available is None else available
    hurdles = available, available & would_fit, available & fits, available & fits & (scores >= no_op)
    return torch.stack([passed.any(-1) for passed in hurdles]).sum(0)


class Option(NamedTuple):
    """An arm, and what is expected of it. `worth` is the reward less the priced use, and `score` adds a bonus."""

    arm: str
    reward: float
    consumption: Mapping[str, float]
    worth: float
    score: float


def of_no_op(id: object, reason: str, options: list[Option]) -> str:
    richest = max(options, key=lambda each: each.reward, default=None)
    if reason == "unprofitable" and richest and richest.reward > 0:
        forgone = f"{richest.arm} would earn {_outlook(richest)}"
        return f"Decision {id} plays nothing: {forgone}, but the budget is saved for requests on which it buys more."
    return f"Decision {id} plays nothing, because {REASONS[reason]}."


def of_play(id: object, chosen: Option, others: list[Option], informed: bool) -> str:
    """`others` could have been played too."""
    start = f"Decision {id} goes to {chosen.arm}"
    if not informed:
        return f"{start}, {'picked at random because' if others else 'the only arm open, and'} nothing is known yet."
    start = f"{start}, which should earn {_outlook(chosen)}"
    if not others:
        return f"{start}, and is the only arm that is available and within the budget."
    best, richest = (max(others, key=key) for key in (lambda each: each.worth, lambda each: each.reward))
    if (leader := max(others, key=lambda each: each.score)).score > chosen.score + 1e-9 * abs(chosen.score):
        return f"{start}, as a random trial in place of {leader.arm} at {_outlook(leader)}."
    if best.worth > chosen.worth:
        return f"{start}, as a trial: {best.arm} looks better at {_outlook(best)}, but that is not yet certain."
    if richest.reward > chosen.reward:
        return f"{start}; {richest.arm} would earn {_outlook(richest)}, but the budget buys more on other requests."
    return f"{start}, ahead of {best.arm} at {_outlook(best)}."


def _outlook(option: Option) -> str:
    used = " and ".join(f"{plain(max(amount, 0))} {name}" for name, amount in option.consumption.items())
    return f"about {plain(option.reward)}{f' for {used}' if used else ''}"


def plain(number: float) -> str:
    """Two significant digits, or all before the point, and never an exponent."""
    if abs(number) >= 100:
        return f"{number:,.0f}"
    return np.format_float_positional(round(number, 9) + 0.0, _DIGITS, fractional=False, trim="-")
