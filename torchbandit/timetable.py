"""When feedback is learned from, and when a refit is due."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchbandit.core import checks
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.opening import Opening
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.schedules import Schedule


@dataclass(slots=True, kw_only=True)
class Progress:
    """How far the feedback on a decision has come."""

    known: tuple[int, ...] = ()  # the outcomes that have been reported
    taught: tuple[int, ...] = ()  # those of them that the parts have had
    settled: bool = False  # every cost is charged
    priced: bool = False  # and the pricer has had them
    closed: bool = False

    @property
    def rounds(self) -> int:
        raise NotImplementedError

    @property
    def outputs(self) -> int:
        raise NotImplementedError

    @property
    def complete(self) -> bool:
        return len(self.known) == self.outputs

    @property
    def finished(self) -> bool:
        """Whether the parts have nothing more to wait for."""
        return self.closed or self.complete

    @property
    def whole(self) -> bool:
        """Whether the parts are about to get all of its outcomes at once."""
        return self.complete and self.settled and not (self.taught or self.priced)


class Timetable(Stateful):
    """Keeps the feedback that waits, and counts it for the schedule.

    Until a round is closed, each of its known outcomes counts as a share of it.

    Attributes:
        closed: rounds that will get no more feedback, logged ones included.
        pieces: outcomes that are known of the other rounds.
        waiting: rounds with feedback that the parts have not had.
        queue: their records, by id. The owner of the books saves them.
        observed: `reported`, when the parts last learned.
        next_refit: the value of `reported` at which a refit is due.
        opening_ends: the value of `closed` at which one is due as well.
        next_count: the number of open decisions at which their plays are counted again.
    """

    def __init__(self, outputs: int, forced_rounds: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.closed = self.pieces = self.waiting = self.observed = 0
        self.queue: OrderedDict[Any, Any] = OrderedDict()
        self.next_refit: float = forced_rounds
        self.opening_ends = math.inf
        self.next_count = 1

    @property
    def reported(self) -> int:
        """How many rounds' worth of feedback there has been."""
        return self.closed + self.pieces // self.outputs

    def enqueue(self, id: Any, record: Progress, known_before: int, was_finished: bool = False) -> None:
        """`record` has just had a report."""
        rounds = record.rounds
        if not was_finished:
            self.closed += rounds * record.finished
            self.pieces += rounds * (len(record.known) * (not record.finished) - known_before)
        self.waiting += rounds * (id not in self.queue)
        self.queue[id] = record

    def take_all(self) -> list[Any]:
        """Empty the queue, since the parts are about to have it."""
        records = list(self.queue.values())
        self.queue.clear()
        self.waiting, self.observed = 0, self.reported
        return records

    def take_feedback(self, join: Callable[[Sequence[Any], Sequence[bool]], Plays]) -> Feedback:
        """All that waits. The reports on one decision count as one. `join` is `Policy.joined`."""
        records = self.take_all()
        feedback = Feedback.whole(plays := join(records, [True] * len(records)))
        if not all(record.whole for record in records):
            fresh = [
                [outcome in record.known and outcome not in record.taught for outcome in range(self.outputs)]
                for record in records
                for _ in range(record.rounds)
            ]
            closed = [record for record in records if record.finished and len(record.taught) < self.outputs]
            billed = [record for record in records if record.settled and not record.priced]
            feedback = Feedback(
                plays,
                plays.arms.new_tensor(fresh, dtype=torch.bool),
                closed=join(closed, [record.complete for record in closed]) if closed else None,
                billed=join(billed, [record.whole for record in billed]) if billed else None,
                apart=any(any(row) and not all(row) for row in fresh),
            )
        for record in records:
            record.taught, record.priced = record.known, record.settled
        return feedback

    def refit_is_due(self) -> bool:
        return self.reported >= self.next_refit or self.closed >= self.opening_ends

    def update_is_due(self, schedule: Schedule, rounds_left: int) -> bool:
        return self.waiting >= schedule.patience(self.observed, rounds_left)

    def note_log(self, rounds: int) -> None:
        self.closed += rounds
        self.observed = self.reported

    def note_correction(self, rounds: int, statistics: Statistics) -> None:
        """To correct a share of the plays is as much news as that share of the rounds, no-ops included."""
        plays = checks.magnitude("plays", statistics.by_outcome().count.sum(-1))
        self.next_refit -= rounds * max(self.observed / max(plays, 1), 1)

    def note_pending(self, decisions: int) -> None:
        self.next_count = decisions + decisions // 4 + 1

    def skip_idle_start(self, statistics: Statistics) -> None:
        """The schedule starts with the first play."""
        if not checks.magnitude("plays", statistics.by_outcome().count):
            self.closed = 0
            self.observed = self.reported

    def opening_is_over(self, opening: Opening) -> bool:
        """Whether the forced rounds are played, and their feedback is not still coming in pieces."""
        return opening.rounds >= opening.length > 0 and (self.closed >= opening.length or not self.pieces)

    def plan(self, schedule: Schedule, opening: Opening) -> None:
        """Time the next refit. One that came before the opening was over does not replace the one after it."""
        to_play = opening.length - opening.rounds
        self.next_refit = self.observed + to_play if to_play else schedule(self.observed)
        self.opening_ends = opening.length if opening.length and not to_play else math.inf
