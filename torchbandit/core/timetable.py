"""When feedback is learned from, and when a refit is due."""

import math
from typing import TYPE_CHECKING

from torchbandit.core import checks
from torchbandit.core.opening import Opening
from torchbandit.core.pending import Progress
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics

if TYPE_CHECKING:
    from torchbandit.schedules import Schedule


class Timetable(Stateful):
    """Counts feedback for the schedule. Until a round is closed, each of its known outcomes counts as a share of it.

    Attributes:
        closed: rounds that will get no more feedback, logged ones included.
        pieces: outcomes that are known of the other rounds.
        waiting: rounds with feedback that the parts have not had.
        observed, settled: `heard` and the ledger's count of settled rounds, when the parts last learned.
        next_refit: the value of `heard` at which a refit is due.
        opening_ends: the value of `closed` at which one is due as well.
        next_count: the number of open decisions at which their plays are counted again.
    """

    def __init__(self, outputs: int, forced_rounds: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.closed = self.pieces = self.waiting = self.observed = self.settled = 0
        self.next_refit: float = forced_rounds
        self.opening_ends = math.inf
        self.next_count = 1

    @property
    def heard(self) -> int:
        """How many rounds' worth of feedback there has been."""
        return self.closed + self.pieces // self.outputs

    def count(self, ticket: Progress, known_before: int, was_waiting: bool) -> None:
        """`ticket` has just had a report."""
        rounds = ticket.rounds
        self.closed += rounds * ticket.closed
        if pieces := len(ticket.known) * (not ticket.closed) - known_before:
            self.pieces += rounds * pieces
        self.waiting += rounds * (not was_waiting)

    def refit_is_due(self) -> bool:
        return self.heard >= self.next_refit or self.closed >= self.opening_ends

    def lesson_is_due(self, schedule: "Schedule", rounds_left: int) -> bool:
        return self.waiting >= schedule.patience(self.observed, rounds_left)

    def note_learning(self, settled: int, logged: int = 0) -> None:
        """The parts have had all the feedback, and perhaps some `logged` rounds."""
        self.closed += logged
        self.waiting, self.observed, self.settled = 0, self.heard, settled

    def note_pending(self, decisions: int) -> None:
        self.next_count = decisions + decisions // 4 + 1

    def skip_idle_start(self, statistics: Statistics) -> None:
        """The schedule starts with the first play."""
        if not checks.magnitude("plays", statistics.by_outcome().count):
            self.closed = 0
            self.observed = self.heard

    def opening_is_over(self, opening: Opening) -> bool:
        """Whether the forced rounds are played, and their feedback is not still coming in pieces."""
        return opening.rounds >= opening.length > 0 and (self.closed >= opening.length or not self.pieces)

    def plan(self, schedule: "Schedule", opening: Opening) -> None:
        """Time the next refit. One that came before the opening was over does not replace the one after it."""
        to_play = opening.length - opening.rounds
        self.next_refit = self.observed + to_play if to_play else schedule(self.observed)
        self.opening_ends = opening.length if opening.length and not to_play else math.inf
