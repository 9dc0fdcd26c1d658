"""A live decision, and how it explains itself."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from torchbandit.core.ledger import Room
from torchbandit.decision import Decision
from torchbandit.learner import Learner
from torchbandit.live.names import Names

_REASONS = {
    "unavailable": "no arm is available",
    "exhausted": "no available arm's max_consumption fits in what is left of the budget",
    "reserved": "pending plays hold what is left of the budget",
    "unprofitable": "at these prices every arm costs more than it earns",
    "explorer": "the explorer or the chooser allows none of the available arms",
}


@dataclass(frozen=True, eq=False)
class Choice:
    """What `Deployment.act` decided: score = expected reward - prices . expected consumption + bonus.

    Attributes:
        id: names the decision in feedback.
        arm: None for the no-op, whose score and its terms are 0.
        reason: why it was a no-op: unavailable, exhausted, reserved, unprofitable or explorer. Else None.
        bonus: what the oracle added for its uncertainty.
        prices: the reward that a unit of each resource was worth.
    """

    id: int
    arm: str | None
    reason: str | None
    score: float
    expected_reward: float
    expected_consumption: dict[str, float]
    bonus: float
    prices: dict[str, float]
    _arms: list[str] = field(repr=False)
    _columns: dict[str, np.ndarray] = field(repr=False)
    _decision: Decision = field(repr=False)
    _room: Room = field(repr=False)

    @property
    def propensity(self) -> float:
        """The chance that this arm, or the no-op, had. NaN is unknown: see `Decision.propensities`."""
        return self._decision.propensities.item()

    def table(self) -> pd.DataFrame:
        """Every arm's score and its terms, best first, and whether it was available and affordable."""
        table = pd.DataFrame(self._columns | {"affordable": _affordable(self._room)}, pd.Index(self._arms, name="arm"))
        return table.sort_values("score", ascending=False, kind="stable")

    def __str__(self) -> str:
        if self.reason is not None:
            return f"decision {self.id}: no-op, as {_REASONS[self.reason]}"
        costs = "".join(
            f" - {used:.3g} {name} x {self.prices[name]:.3g}" for name, used in self.expected_consumption.items()
        )
        terms = f"reward {self.expected_reward:.3g}{costs} + bonus {self.bonus:.3g}"
        return f"decision {self.id}: {self.arm}, score {self.score:.3g} = {terms}"


def explain(
    decision: Decision,
    learner: Learner,
    names: Names,
    contexts: np.ndarray,
    available: np.ndarray,
    room: Room,
) -> Choice:
    """`learner` has learned nothing since `decision`. `contexts` [arms or 1, features]; `available` [arms]."""
    features = learner.feature_map(torch.from_numpy(contexts[None, None]))
    expected = learner.estimator().expected(features).detach().numpy()[0, 0]
    rewards, consumption = expected[:, 0], expected[:, 1:]
    scores, prices = decision.scores[0, 0].numpy(), decision.prices[0].numpy()
    bonuses = scores - rewards + consumption @ prices
    arm = int(decision.arms)
    played = arm >= 0

    def of_arm(values: np.ndarray) -> np.ndarray:
        return values[arm] if played else np.zeros_like(values[0])

    return Choice(
        id=decision.round,
        arm=names.arms[arm] if played else None,
        reason=None if played else _reason(learner, scores, available, _affordable(room)),
        score=float(of_arm(scores)),
        expected_reward=float(of_arm(rewards)),
        expected_consumption=names.named(of_arm(consumption)),
        bonus=float(of_arm(bonuses)),
        prices=names.named(prices),
        _arms=names.arms,
        _columns={
            "score": scores,
            "reward": rewards,
            **{f"cost_{name}": consumption[:, i] for i, name in enumerate(names.resources)},
            "bonus": bonuses,
            "available": available,
        },
        _decision=decision,
        _room=room,
    )


def _affordable(room: Room) -> np.ndarray:
    return room.fits()[0, 0].numpy()


def _reason(learner: Learner, scores: np.ndarray, available: np.ndarray, affordable: np.ndarray) -> str:
    if not available.any():
        return "unavailable"
    if (allowed := available & affordable).any():
        return "unprofitable" if scores[allowed].max() < learner.explorer.no_op_score else "explorer"
    fits_unspent = _affordable(learner.ledger.room(once_released=True))
    return "reserved" if (available & fits_unspent).any() else "exhausted"
