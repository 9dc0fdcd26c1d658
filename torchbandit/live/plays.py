"""The plays that wait for feedback, and what has been reported of each so far."""

from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from typing import Any

from torchbandit.errors import InputError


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
        """Whether the play is now charged and learned from."""
        return not (self.waiting_for_reward or self.waiting_for)


@dataclass(frozen=True)
class Play:
    """`bounds` are those that it was reserved under; its arm's may have changed since."""

    id: int
    arm: str
    bounds: dict[str, float]
    reward: float | None = None
    consumption: dict[str, float] = field(default_factory=dict)

    def with_feedback(self, reward: float | None, consumption: dict[str, float]) -> "Play":
        if reward is None and not consumption:
            raise InputError(f"the feedback for decision {self.id} has neither a reward nor a consumption")
        if reward is not None and self.reward is not None:
            raise InputError(f"the reward of decision {self.id} was given already, as {self.reward:g}")
        for name, used in self.consumption.items():
            if name in consumption:
                raise InputError(f"the {name!r} of decision {self.id} was given already, as {used:g}")
        return replace(
            self, reward=self.reward if reward is None else reward, consumption=self.consumption | consumption
        )

    def receipt(self) -> Receipt:
        known, bounds = self.consumption, self.bounds
        return Receipt(
            waiting_for_reward=self.reward is None,
            waiting_for=[name for name in bounds if name not in known],
            over_bound={name: used - bounds[name] for name, used in known.items() if used > bounds[name]},
        )


class Plays:
    """Pending plays by id. Ids count up from 0, so a closed one needs no record to be recognised."""

    def __init__(self, state: list[dict[str, Any]]) -> None:
        self.pending: dict[int, Play] = {}
        self._over_bound: dict[int, dict[str, float]] = {}
        for fields in state:
            self.keep(Play(**fields))

    def state(self) -> list[dict[str, Any]]:
        return [asdict(play) for play in self.pending.values()]

    def find(self, id: Any, issued: int) -> Play:
        """The pending play `id`, when `issued` decisions have been made."""
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise InputError(f"id must be a choice's id, which is an integer, got {id!r:.80}")
        if not 0 <= int(id) < issued:
            raise InputError(f"unknown id {id}: {issued} decisions have been made, numbered from 0")
        if id not in self.pending:
            raise InputError(
                f"decision {id} is closed: it has had its feedback already, was cancelled or expired, or was a no-op"
            )
        return self.pending[int(id)]

    def keep(self, play: Play) -> None:
        self.pending[play.id] = play
        if over_bound := play.receipt().over_bound:
            self._over_bound[play.id] = over_bound

    def drop(self, play: Play) -> None:
        del self.pending[play.id]
        self._over_bound.pop(play.id, None)

    def excess(self) -> dict[str, float]:
        """What pending plays have reported beyond their reservations. The ledger has yet to hear of it."""
        total: dict[str, float] = {}
        for over_bound in self._over_bound.values():
            for name, excess in over_bound.items():
                total[name] = total.get(name, 0.0) + excess
        return total
