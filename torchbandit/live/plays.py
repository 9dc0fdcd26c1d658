"""One decision of a deployment, and all that has been reported of it."""

from copy import copy
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from torchbandit.errors import InputError
from torchbandit.live.names import Names
from torchbandit.timetable import Progress

Id = int | str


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


class Draw(NamedTuple):
    """What was decided. It never changes.

    Attributes:
        id: the caller's own, or else `number`.
        number: how many decisions came before it.
        arm: its position, or -1 for a no-op, which has a `reason`.
        features: the arm's, as the estimator takes them.
        bounds: [resources], what was reserved.
        context: the values of the features as the caller gave them, if there is a store.
        account: what answers a repeated `act`, if the id is the caller's.
        request: a digest of what was asked, by which a repeat is told from another request.
    """

    id: Id
    number: int
    time: float
    arm: int
    reason: str | None
    propensity: float | None
    features: list[float]
    bounds: list[float]
    context: dict[str, Any] | None = None
    account: dict[str, Any] | None = None
    request: str | None = None


class Standing(NamedTuple):
    """A play before a change."""

    outcomes: list[float]
    known: tuple[int, ...]
    settled: bool
    finished: bool


@dataclass(slots=True)
class Play(Progress):
    """Outcome 0 is the reward, and outcome 1 + i is the use of resource i.

    Attributes:
        period: the number of the one in which it was decided.
        outcomes: as reported, charged or presumed, and else 0.
        reported: the outcomes that the caller gave. Those that a model may learn are `known`, which adds any that
            are presumed, and those that it has learned are `taught`.
        periods: [resources], the period to which each cost was charged, or None while it is reserved.
        status: pending, complete, no-op, cancelled, expired by the caller, or lapsed if it waited too long.
        superseded: the outcomes as the parts have them, while a correction waits.
    """

    draw: Draw
    period: int
    outcomes: list[float]
    reported: tuple[int, ...]
    periods: list[int | None]
    status: str
    superseded: list[float] | None = None

    @classmethod
    def of(cls, draw: Draw, period: int) -> "Play":
        resources = len(draw.bounds)
        play = cls(draw, period, [0.0] * (1 + resources), (), [None] * resources, "pending")
        if draw.arm < 0:  # its outcome is known, and prices must fall while nothing is spent
            play.take(dict.fromkeys(range(play.outputs), 0.0), period)
            play.status = "no-op"
        return play

    @property
    def rounds(self) -> int:
        return 1

    @property
    def outputs(self) -> int:
        return len(self.outcomes)

    def standing(self) -> Standing:
        return Standing(self.outcomes.copy(), self.known, self.settled, self.finished)

    def take(self, values: dict[int, float], period: int) -> None:
        """Note reported outcomes. One that was charged before is corrected in the period to which it went."""
        for outcome, value in values.items():
            self.outcomes[outcome] = value
            if outcome and self.periods[outcome - 1] is None:
                self.periods[outcome - 1] = period
        self.reported, self.known = (tuple(sorted({*old, *values})) for old in (self.reported, self.known))
        self.settled = None not in self.periods
        if len(self.reported) == self.outputs:
            self.closed, self.status = True, "complete"

    def presume(self, defaults: dict[int, float]) -> None:
        """Take these for the outcomes that have not been reported."""
        for outcome in defaults.keys() - self.reported:
            self.outcomes[outcome] = defaults[outcome]
        self.known = tuple(sorted({*self.known, *defaults}))

    def end(self, status: str, period: int, defaults: dict[int, float]) -> None:
        """Stop waiting. Unless it is cancelled, a cost with no report and no default is charged at its bound."""
        for resource, bound in enumerate(self.draw.bounds):
            if self.periods[resource] is None:
                self.periods[resource], self.outcomes[1 + resource] = period, bound
        self.presume(defaults)
        if status == "cancelled":  # it may have lapsed before
            self.outcomes, self.known = [0.0] * self.outputs, ()
        elif 0 in self.known:
            self.known = tuple(range(self.outputs))
        self.status, self.settled, self.closed = status, True, True

    def news_in(self, values: dict[int, float], names: Names) -> dict[int, float]:
        """What a report adds. Under the caller's own id it may repeat what was said before, as a retry does."""
        id = self.draw.id
        if isinstance(id, str) and self.status != "no-op":
            values = self._unlike_reported(values)
        if values and self.status != "lapsed" and not (isinstance(id, str) and self.status == "complete"):
            self._must_be_pending()
        if twice := values.keys() & self.reported:
            what, value = _called(min(twice), names), self.outcomes[min(twice)]
            raise InputError(f"the {what} of decision {id!r} was given already, as {value:g}; amend corrects it")
        return values

    def corrections_in(self, values: dict[int, float], names: Names, is_overdue: bool) -> dict[int, float]:
        """What an amendment changes."""
        if self.status in ("no-op", "cancelled"):
            raise InputError(f"decision {self.draw.id!r} has nothing to amend: {_ENDINGS[self.status]}")
        if not (self.closed or is_overdue) and (early := values.keys() - self.reported):
            what = _called(min(early), names)
            raise InputError(f"decision {self.draw.id!r} has no {what} to amend yet; report it with observe")
        return self._unlike_reported(values)

    def can_end(self, status: str) -> bool:
        """Whether it is still to be cancelled or expired. Under the caller's own id, a repeat is no fault."""
        if self.status == status and isinstance(self.draw.id, str):
            return False
        if self.status == "lapsed" and status == "expired":
            return False
        if self.status != "lapsed":
            self._must_be_pending()
        if status == "cancelled" and self.reported:
            raise InputError(f"decision {self.draw.id!r} has had feedback, so it did happen; complete it or expire it")
        return True

    def receipt(self, names: Names) -> Receipt:
        costs = list(enumerate(zip(names.resources, self.outcomes[1:], self.draw.bounds, strict=False), 1))
        return Receipt(
            waiting_for_reward=0 not in self.reported,
            waiting_for=[name for outcome, (name, _, _) in costs if outcome not in self.reported],
            over_bound={name: used - bound for _, (name, used, bound) in costs if used > bound},
        )

    def state(self) -> dict[str, Any]:
        return {name: copy(getattr(self, name)) for name in _FIELDS} | {"draw": self.draw._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Play":
        tuples: dict[str, Any] = {name: tuple(state[name]) for name in ("reported", "known", "taught")}
        return cls(**{**state, **tuples, "draw": Draw(**state["draw"])})

    def _unlike_reported(self, values: dict[int, float]) -> dict[int, float]:
        return {i: value for i, value in values.items() if i not in self.reported or self.outcomes[i] != value}

    def _must_be_pending(self) -> None:
        if self.closed:
            raise InputError(f"decision {self.draw.id!r} is closed: {_ENDINGS[self.status]}")


def _called(outcome: int, names: Names) -> str:
    return repr(names.resources[outcome - 1]) if outcome else "reward"


def not_found(id: Id, decisions: int) -> InputError:
    if isinstance(id, str):
        hint = f" An id that act made is an integer, got {id!r}." * id.isdigit()
        return InputError(f"unknown id {id!r:.220}: no decision has it, or {_TOO_OLD}.{hint}")
    if 0 <= id < decisions:
        return InputError(f"decision {id} goes by an id of your own, or {_TOO_OLD}")
    return InputError(f"unknown id {id}: {decisions} decisions have been made, numbered from 0")


_TOO_OLD = "it is closed and too old to be kept (a store keeps each until it is pruned)"
_FIELDS = [each.name for each in fields(Play)]
_ENDINGS = {
    "complete": "it has had its feedback already",
    "no-op": "it was a no-op",
    "cancelled": "it was cancelled",
    "expired": "it has expired, and only amend can correct it",
    "lapsed": "it has expired",
}
