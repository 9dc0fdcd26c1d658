"""Turns calls into events, one after another, and keeps a replica level with the store if there is one."""

import logging
import time
from collections.abc import Callable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

from torchbandit.errors import InputError, StoreError
from torchbandit.io import migrations, storage
from torchbandit.live import events
from torchbandit.live.events import Event
from torchbandit.live.plays import Id, Play
from torchbandit.live.replica import Replica
from torchbandit.live.terms import digest

if TYPE_CHECKING:
    from torchbandit.live.store import Store

FORMAT_VERSION = migrations.newest("deployment")
SNAPSHOT_EVERY = 5000  # events
MOST_LAG = 600.0  # seconds, by which clocks may differ without a warning
_PATIENCE = 30.0  # seconds, for which a call may keep losing to other workers
_LAST_TIME = 2e11  # in the year 8307. A clock in milliseconds is far beyond it.
_logger = logging.getLogger("torchbandit")

Clock = Callable[[], float]


class Journal:
    """A call reads the replica, makes an event and commits it. If another worker was quicker, it starts again.

    Attributes:
        position: of the last event in the replica, or None if the replica has to be read from the store.
    """

    def __init__(self, replica: Replica, clock: Clock, background_refits: bool | None) -> None:
        self.replica, self.clock, self._background_refits = replica, clock, background_refits
        replica.policy.call.background_refits = background_refits
        self.store: Store | None = None
        self.position: int | None = 0
        self._last_body = ""  # of the event at `position`
        self._warned_of_clock = self._snapshot_is_due = False
        self._absent: Id | None = None  # an id that the store did not have, and that the replica would have heard of
        self._doubtful: set[str] = set()  # decisions whose commit failed, and may yet have gone through
        self._unheard: list[Id] = []  # those that did

    def join(self, store: "Store") -> None:
        """Take the store's state in place of this one, which founds the store if it is new."""
        store.found(self._snapshot(with_closed=True), self.replica.books.time)
        self.store, self.position = store, None
        self._catch_up(store)

    def attempts(self) -> Iterator[float]:
        """The time of each try at a call, once the replica is level and all that is due by then has been entered."""
        clock = read_clock(self.clock) if self.store or self.replica.books.terms.is_timed else 0.0
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            if self.store:
                self._catch_up(self.store)
            now = max(clock, self.replica.books.time)
            self._watch_clock(now - clock)
            if (due := self._due(now)) is None:
                yield now
            elif self.commit(due):
                deadline = time.monotonic() + _PATIENCE
        raise StoreError(f"the store was too busy to take a call in {_PATIENCE:g} seconds")

    def level(self) -> float:
        """Be up to date. Gives the time."""
        return next(self.attempts())

    def enter(self, make: Callable[[float], Event | None]) -> float:
        """Commit what `make` gives for the time, unless that is None. Gives the time."""
        attempts = self.attempts()
        while (event := make(now := next(attempts))) and not self.commit(event):
            pass
        return now

    def commit(self, event: Event) -> bool:
        """False if the store has events that the replica has not."""
        if self.store is None:
            self.replica.apply(event)
            return True
        assert self.position is not None
        body = events.encoded(event)
        try:
            if not self.store.append(self.position, event["time"], events.subject(event), body):
                return False
        except StoreError as error:
            if error.in_doubt and event["kind"] == "draw" and isinstance(event["draw"]["id"], int):
                self._doubtful.add(body)
            raise
        self._apply(event, body)
        self._snapshot_is_due |= self.position % SNAPSHOT_EVERY == 0 or event["kind"] == "log"
        if self._snapshot_is_due and not self.replica.policy.is_refitting:
            self._snapshot_is_due = False
            try:
                self.store.keep(self.position, self._snapshot())
            except StoreError as error:  # the call itself has succeeded
                _logger.warning("no snapshot was kept: %s", error)
        return True

    def find(self, id: Id) -> Play | None:
        play = self.replica.find(id)
        if play or self.store is None or self.position is None or id == self._absent:
            return play
        rows = self.store.about(events.key(id), self.position)
        self._absent = self._absent if rows else id
        return events.plays_of(events.decoded(body) for _, body in rows).get(id)

    def prune(self, store: "Store", age: float) -> int:
        now = self.level()
        assert self.position is not None
        store.keep(self.position, self._snapshot())
        oldest = next(iter(self.replica.books.open.values()), None)
        return store.prune(min(now - age, oldest.draw.time if oldest else now), self.position)

    def _watch_clock(self, lag: float) -> None:
        if lag > MOST_LAG and not self._warned_of_clock:
            _logger.warning(
                "the clock is %.0f minutes behind the books, so nothing renews or expires until it catches up. "
                "If it is right, and an earlier one was ahead, call new_period()",
                lag / 60,
            )
        self._warned_of_clock = lag > MOST_LAG

    def _due(self, now: float) -> Event | None:
        """Expiries and renewals come in the order of their times, however long nobody has called."""
        books = self.replica.books
        while self._unheard:
            if (play := books.open.get(self._unheard[-1])) and not play.reported:
                return events.end(play, "cancelled", books.time, books.period)
            self._unheard.pop()
        play, status, time = books.overdue(now) or (None, "", now)
        if renewed := books.renewed(time):
            return events.terms(renewed, time, new_period=True)
        return events.end(play, status, time, books.period, books.terms.default_reward) if play else None

    def _catch_up(self, store: "Store") -> None:
        # The last known event is read again. If it is gone, the store was pruned past it or restored from a backup.
        rows = [] if self.position is None else store.read(self.position, self.position + 2 * SNAPSHOT_EVERY)
        if not rows or tuple(rows[0]) != (self.position, self._last_body) or len(rows) > 2 * SNAPSHOT_EVERY:
            rows = self._reload(store)
        for _, body in rows[1:]:
            self._apply(event := events.decoded(body), body)
            if self._doubtful and body in self._doubtful:
                self._doubtful.remove(body)
                self._unheard.append(event["draw"]["id"])

    def _reload(self, store: "Store") -> Any:
        """Start from the snapshot. Gives its last event and all later ones."""
        for _ in range(3):  # the store may be pruned between the two reads
            position, snapshot = store.snapshot()
            if (rows := store.read(position, 2**62)) and rows[0][0] == position:
                content = storage.parse(snapshot, f"the snapshot in {store.address}", "deployment", FORMAT_VERSION)
                self.replica, self.position, self._absent = Replica.from_state(content), position, None
                self.replica.policy.call.background_refits, self._last_body = self._background_refits, rows[0][1]
                return rows
        raise InputError(f"the store {store.address} is damaged: the events after its snapshot are missing")

    def _apply(self, event: Event, body: str) -> None:
        assert self.position is not None
        position, self.position = self.position + 1, None  # a replica that fails halfway is not used again
        self.replica.apply(event)
        self.position, self._last_body = position, body
        if self._absent is not None and event["kind"] == "draw" and event["draw"]["id"] == self._absent:
            self._absent = None

    def _snapshot(self, with_closed: bool = False) -> bytes:
        return storage.as_bytes("deployment", FORMAT_VERSION, self.replica.state(with_closed))


def read_clock(clock: Clock) -> float:
    if not callable(clock):
        raise InputError(f"clock must be a function that gives Unix seconds, such as time.time, got {clock!r:.80}")
    now: Any = clock()
    if isinstance(now, bool) or not isinstance(now, Real) or not 0 <= float(now) < _LAST_TIME:
        raise InputError(f"clock must give Unix seconds, as time.time does, got {now!r:.80}")
    return float(now)


_REMEDIES = {
    "arms": "add_arm and retire_arm change the arms",
    "max_consumption": "act takes other bounds, and retire_arm followed by add_arm changes an arm's",
    "budget": "set_budget changes the budget",
    "horizon": "new_period changes the horizon",
}


def store_at(address: Any) -> "Store":
    # SQLAlchemy is slow to import, and only a store needs it.
    from torchbandit.live.address import Address
    from torchbandit.live.store import Store

    return Store(Address(address))


def join(journal: Journal, store: "Store") -> None:
    """Each argument must be as the store has it, or as it once had it: a change must not stop a worker's restart."""
    own = journal.replica
    if not own.books.terms.is_timed:
        own.set_time(read_clock(journal.clock))
    own.books.terms = own.books.terms.patient()
    journal.join(store)
    here, there = _arguments(own), _arguments(journal.replica)
    lines = {
        name: f"{name} is {value!r:.300} here and {there[name]!r:.300} there"
        for name, value in here.items()
        if there.get(name, value) != value
    }
    if unheard_of := [name for name in lines if digest(name, here[name]) not in journal.replica.earlier]:
        remedies = [_REMEDIES[name] for name in unheard_of if name in _REMEDIES]
        advice = f" Once joined, {'; '.join(remedies)}." if remedies else ""
        raise InputError(
            f"this worker disagrees with the store {store.address}: {'; '.join(map(lines.__getitem__, unheard_of))}. "
            f"Give the store's, or use a new store.{advice}"
        )
    if lines:
        _logger.warning(
            "the store %s has been changed, and its terms hold: %s", store.address, "; ".join(lines.values())
        )


def _arguments(replica: Replica) -> dict[str, Any]:
    features = replica.features
    encoder = "none" if features.plain else f"one with the digest {digest(features.encoder.state()['columns'])}"
    arguments = replica.books.terms.arguments() | {
        "features": features.encoder.columns,
        "the features' encoder": encoder,
    }
    return arguments if replica.parts is None else arguments | {"parts": replica.parts}
