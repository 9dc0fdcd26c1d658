"""A pending play as a deployment's user sees it: the learner's own record, read by name."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from torchbandit.decision import Decision
from torchbandit.errors import InputError
from torchbandit.learner import Learner
from torchbandit.live.names import Names


@dataclass(frozen=True)
class Receipt:
    """What a report on a play led to.

    Attributes:
        waiting_for_reward: whether the reward is still to come.
        waiting_for: the resources whose consumption is still to come.
        over_bound: by how much each consumption reported so far passed its `max_consumption`, if it did.
    """

    waiting_for_reward: bool
    waiting_for: list[str]
    over_bound: dict[str, float]

    @property
    def complete(self) -> bool:
        """Whether the play is now closed."""
        return not (self.waiting_for_reward or self.waiting_for)


@dataclass(frozen=True)
class Play:
    """`bounds` are those that it was reserved under; its arm's may have changed since."""

    decision: Decision
    arm: str
    bounds: dict[str, float]
    reward: float | None
    consumption: dict[str, float]

    @classmethod
    def find(cls, id: Any, learner: Learner, names: Names) -> "Play":
        """Ids count up from 0, so a closed one needs no record to be recognised."""
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise InputError(f"id must be a choice's id, which is an integer, got {id!r:.80}")
        if not 0 <= int(id) < learner.round:
            raise InputError(f"unknown id {id}: {learner.round} decisions have been made, numbered from 0")
        if (ticket := learner.pending.open.get(int(id))) is None:
            raise InputError(
                f"decision {id} is closed: it has had its feedback already, was cancelled or expired, or was a no-op"
            )
        arm, outcomes = int(ticket.decision.arms), [] if ticket.outcomes is None else ticket.outcomes.flatten().tolist()
        reward = outcomes[0] if 0 in ticket.known else None
        consumption = {name: outcomes[i] for i, name in enumerate(names.resources, 1) if i in ticket.known}
        return cls(ticket.decision, names.arms[arm], names.named(ticket.own_bounds().flatten()), reward, consumption)

    def receipt(self, reward: float | None, consumption: dict[str, float]) -> Receipt:
        """What a further report would lead to. One that says nothing, or something twice, is refused."""
        id, bounds = self.decision.round, self.bounds
        if reward is None and not consumption:
            raise InputError(f"the feedback for decision {id} has neither a reward nor a consumption")
        if reward is not None and self.reward is not None:
            raise InputError(f"the reward of decision {id} was given already, as {self.reward:g}")
        for name, used in self.consumption.items():
            if name in consumption:
                raise InputError(f"the {name!r} of decision {id} was given already, as {used:g}")
        known = self.consumption | consumption
        return Receipt(
            waiting_for_reward=reward is None and self.reward is None,
            waiting_for=[name for name in bounds if name not in known],
            over_bound={name: used - bounds[name] for name, used in known.items() if used > bounds[name]},
        )
