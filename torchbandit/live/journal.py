"""Turns calls into events, one after another, and keeps a replica level with the store if there is one."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import torch

from torchbandit.errors import InputError, StoreError
from torchbandit.io import storage
from torchbandit.live import events
from torchbandit.live.books import MOST_LAG
from torchbandit.live.events import Event
from torchbandit.live.plays import Id, Play
from torchbandit.live.replica import FORMAT, Replica
from torchbandit.live.stores import VERSION, Store

SNAPSHOT_EVERY = 5000  # events
_PATIENCE = 30.0  # seconds, for which a call may keep losing to other workers
_LAST_TIME = 2e11  # in the year 8307. A clock in milliseconds is far beyond it.
_USE_A_STORE = "give it a store, as in Deployment(..., store='router.db'), or make it after the fork"
_logger = logging.getLogger("torchbandit")

Clock = Callable[[], float]


class Journal:
    """A call reads the replica, makes an event and commits it. If another worker was quicker, it starts again.

    Each call is made in a `with` block on the journal, in which threads take turns.

    Attributes:
        position: of the last event in the replica, or None if the replica has to be read from the store.
    """

    replica: Replica

    def __init__(self, clock: Clock | None, background_refits: bool | None) -> None:
        if clock is not None and not callable(clock):
            raise InputError(f"clock must be a function that gives Unix seconds, such as time.time, got {clock!r:.80}")
        self._clock, self._background_refits = clock, background_refits
        self.store: Store | None = None
        self.position: int | None = 0
        self._last_body = ""  # of the event at `position`
        self._warned_of_clock = self._snapshot_is_due = False
        self._absent: Id | None = None  # an id that the store did not have, and that the replica would have heard of
        self._doubtful: set[str] = set()  # decisions whose commit failed, and may yet have gone through
        self._unheard: list[Id] = []  # those that did
        self._failure: list[str] = []  # the store's latest, in a new list each time
        self._belong_here()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_locks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._belong_here()

    def _belong_here(self) -> None:
        """A copy belongs to the process that has it."""
        self._locks: dict[int, threading.RLock] = {}  # by process, since a fork may copy one that is held
        self._owner, self._calls = os.getpid(), 0
        self._pid = self._owner

    def __enter__(self) -> None:
        # A fork from C, as uWSGI's, runs no hook. Only the process id tells.
        failure, pid = self._failure, os.getpid()
        (lock := self._locks.get(pid) or self._locks.setdefault(pid, threading.RLock())).acquire()
        if self._failure is not failure:  # or every thread in the queue would sit through a deadline in turn
            lock.release()
            raise StoreError(*self._failure)
        if pid != self._pid:
            if not self.store and (self._calls or self.replica.policy.is_stuck):
                lock.release()
                raise InputError(f"this process was forked in the middle of a call to the deployment: {_USE_A_STORE}")
            torch.set_num_threads(1)  # the parent's threads are gone, and OpenMP would wait for them for ever
            self._pid, self._calls, self.position = pid, 0, None if self.store else 0
        self._calls += 1

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, StoreError):
            self._failure = [str(error)]
        self._calls -= 1
        self._locks[self._pid].release()

    def hold(self, replica: Replica) -> None:
        self.replica, replica.policy.call.background_refits = replica, self._background_refits

    def clock(self, store: Store | None) -> float:
        """The time by the caller's clock, or else by the server's at its latest answer, or else by this machine's."""
        now: Any = self._clock() if self._clock else (store and store.time) or time.time()
        if isinstance(now, bool) or not isinstance(now, Real) or not 0 <= float(now) < _LAST_TIME:
            raise InputError(f"clock must give Unix seconds, as time.time does, got {now!r:.80}")
        return float(now)

    def level(self) -> float:
        """Be up to date, and write nothing. Gives the time."""
        if self.store:
            self._catch_up(self.store)
        books = self.replica.books
        return books.time_of(self.clock(self.store)) if self.store or books.terms.is_timed else books.time

    def attempts(self) -> Iterator[float]:
        """The time of each try at a call that writes, once the replica is level."""
        if not self.store and self._pid != self._owner and self.replica.books.terms.names.resources:
            raise InputError(f"each forked worker would spend the whole of this deployment's budget: {_USE_A_STORE}")
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            now = self.level()
            self._watch_clock(self.replica.books.time - now)
            if not (self._unheard and (undone := self._cancellations(now))):
                yield now
            elif self.commit(*undone):
                self._unheard.clear()
        raise StoreError(f"the store was too busy to take a call in {_PATIENCE:g} seconds")

    def enter(self, make: Callable[[float], Event | None]) -> float:
        """Commit what `make` gives for the time, unless that is None. Gives the time."""
        attempts = self.attempts()
        while (event := make(now := next(attempts))) and not self.commit(event):
            pass
        return now

    def commit(self, *some: Event) -> bool:
        """All or none. False if the store has events that the replica has not."""
        if self.store is None:
            for event in some:
                self.replica.apply(event)
            return True
        seen = self.position
        assert seen is not None
        rows = list(map(events.encoded, some))
        try:
            if not self.store.append(seen, rows):
                return False
        except StoreError as error:
            if error.in_doubt and some[0]["kind"] == "draw" and isinstance(some[0]["draw"]["id"], int):
                self._doubtful.add(rows[0].body)
            raise
        for event, row in zip(some, rows, strict=True):
            self._apply(event, row.body)
        self._snapshot_is_due |= seen % SNAPSHOT_EVERY + len(some) >= SNAPSHOT_EVERY
        self._snapshot_is_due |= some[0]["kind"] in ("log", "models")
        if self._snapshot_is_due and not self.replica.policy.is_refitting:
            self._snapshot_is_due = False
            try:
                self.store.keep(seen + len(some), self.replica.as_bytes())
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

    def decisions(self) -> int:
        """How many all workers have made, as far as can be found out."""
        with suppress(StoreError):
            self.level()
        return self.replica.books.decisions

    def prune(self, store: Store, age: float) -> int:
        now = self.level()
        assert self.position is not None
        store.keep(self.position, self.replica.as_bytes())
        since = min([now - age, *(play.draw.time for play in self.replica.books.open.values())])
        oldest = next(map(events.key, self.replica.books.open), None)  # a wrong clock may have put it in the future
        return store.prune(since, now + MOST_LAG, oldest, self.position)

    def _watch_clock(self, lag: float) -> None:
        if lag > MOST_LAG and not self._warned_of_clock:
            message = "this clock is %.0f minutes behind the latest entry in the books, so one of the two was wrong"
            _logger.warning(message, lag / 60)
            self._warned_of_clock = True

    def _cancellations(self, now: float) -> Sequence[Event]:
        """Nobody has the id of a decision whose call failed, so nobody plays it."""
        books = self.replica.books
        self._unheard = [id for id in self._unheard if id in books.open and not books.open[id].reported]
        return [events.end(books.open[id], "cancelled", books.terms, now) for id in self._unheard]

    def _catch_up(self, store: Store) -> None:
        # The last known event is read again. If it is gone, the store was pruned past it or restored from a backup.
        rows = [] if self.position is None else store.read(self.position, self.position + 2 * SNAPSHOT_EVERY)
        if not rows or rows[0] != (self.position, self._last_body) or len(rows) > 2 * SNAPSHOT_EVERY:
            try:
                snapshot, version, rows = store.latest()
            except InputError as error:  # for a running worker it is an outage, such as a restore that is under way
                raise (StoreError(str(error)) if self._last_body else error) from None
            self.hold(Replica.from_state(storage.parse(snapshot, f"the snapshot in {store}", *FORMAT)))
            (self.position, self._last_body), self._absent = rows[0], None
            self._snapshot_is_due = version < VERSION  # which tells an earlier release to keep out
        for _, body in rows[1:]:
            self._apply(event := events.decoded(body), body)
            if self._doubtful and body in self._doubtful:
                self._doubtful.remove(body)
                self._unheard.append(event["draw"]["id"])

    def _apply(self, event: Event, body: str) -> None:
        assert self.position is not None
        position, self.position = self.position + 1, None  # a replica that fails halfway is not used again
        self.replica.apply(event)
        self.position, self._last_body = position, body
        if self._absent is not None and event["kind"] == "draw" and event["draw"]["id"] == self._absent:
            self._absent = None
