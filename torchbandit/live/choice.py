"""A live decision, and how it explains itself."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbandit.live import sentences
from torchbandit.live.follower import Proposal
from torchbandit.live.names import Names
from torchbandit.live.plays import Draw, Id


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
    _columns: dict[str, list[Any]] = field(repr=False)
    repeated: bool = False

    def table(self) -> pd.DataFrame:
        """Every arm's score and its terms, best first, and whether it was available and affordable."""
        return pd.DataFrame(self._columns).set_index("arm").sort_values("score", ascending=False, kind="stable")

    def __str__(self) -> str:
        rows = [dict(zip(self._columns, row, strict=True)) for row in zip(*self._columns.values(), strict=True)]
        options = {
            row["arm"]: sentences.Option(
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
            return sentences.of_no_op(self.id, self.reason, list(options.values()))
        chosen = options.pop(self.arm)
        informed = any(row["reward"] or row["score"] != row["bonus"] for row in rows)
        return sentences.of_play(self.id, chosen, list(options.values()), informed)


def account_of(proposal: Proposal, names: Names, available: np.ndarray) -> dict[str, Any]:
    """The prices, and a column for each term of the arms' scores, as plain data. `available` is [arms]."""
    decision, room = proposal.decision, proposal.room
    scores, prices = decision.scores.numpy()[0, 0], decision.prices.numpy()[0]
    holds = room.holds.numpy().reshape(len(scores) + 1, len(prices))[:-1]
    rewards, consumption = proposal.expected[:, 0], proposal.expected[:, 1:]
    consumption = consumption * (holds > 0) if proposal.bounds is None else consumption.clip(max=holds)
    columns = {
        "score": scores,
        "reward": rewards,
        **{f"cost_{name}": consumption[:, i] for i, name in enumerate(names.resources)},
        "bonus": scores - rewards + consumption @ prices,
        "available": available,
        "affordable": room.fits().numpy()[0, 0],
    }
    listed = {name: values.tolist() for name, values in columns.items()}
    return {"prices": names.named(prices.tolist()), "columns": {"arm": names.arms} | listed}


def choice_of(draw: Draw, account: dict[str, Any], repeated: bool = False) -> Choice:
    columns = account["columns"]

    def of_arm(name: str) -> float:
        return columns[name][draw.arm] if draw.arm >= 0 else 0.0

    return Choice(
        id=draw.id,
        arm=columns["arm"][draw.arm] if draw.arm >= 0 else None,
        reason=draw.reason,
        score=of_arm("score"),
        expected_reward=of_arm("reward"),
        expected_consumption={name: of_arm(f"cost_{name}") for name in account["prices"]},
        bonus=of_arm("bonus"),
        prices=dict(account["prices"]),
        propensity=math.nan if draw.propensity is None else draw.propensity,
        _columns=columns,
        repeated=repeated,
    )


def no_op_reasons(scores: Tensor, available: Tensor | None, fits: Tensor, would_fit: Tensor, no_op: float) -> Tensor:
    """Why each round would be a no-op, as a position in `sentences.REASONS`: [runs, rounds].

    The tensors broadcast to [runs, rounds, arms]. An arm `would_fit` once every reservation is released.
    """
    available = torch.ones_like(scores, dtype=torch.bool) if available is None else available
    hurdles = available, available & would_fit, available & fits, available & fits & (scores >= no_op)
    return torch.stack([passed.any(-1) for passed in hurdles]).sum(0)
