"""From feedback, or a change of terms, to an event that the books have taken."""

import logging
from collections.abc import Callable
from numbers import Integral
from typing import Any

from torchbandit.errors import InputError
from torchbandit.live import events, plays
from torchbandit.live.books import Books
from torchbandit.live.journal import MOST_LAG, Journal, read_clock
from torchbandit.live.monitor import Watcher
from torchbandit.live.plays import Id, Play, Receipt
from torchbandit.live.terms import Terms

_logger = logging.getLogger("torchbandit")


def report(journal: Journal, id: Id, watcher: Watcher, news_in: Callable[[Play], dict[int, float]]) -> Receipt:
    """`news_in` gives the outcomes that a play has not had yet, or raises."""
    play, news, late = None, {}, False

    def event(now: float) -> events.Event | None:
        nonlocal play, news, late
        news = news_in(play := _find(journal, id))
        late = play.status == "lapsed"
        return events.report(play, news, now, journal.replica.books.period) if news else None

    now, replica = journal.enter(event), journal.replica
    assert play
    play, names = replica.find(play.draw.id) or play, replica.books.terms.names
    for i, (name, bound) in enumerate(names.named(play.draw.bounds).items(), 1):
        if news.get(i, 0) > bound:
            message = "decision %r: arm %r used %g of %r, above its max_consumption of %g"
            _logger.warning(message, play.draw.id, names.arms[play.draw.arm], news[i], name, bound)
    if late:
        watcher.note_late_report(id)
    if play.closed:  # a piece waits for the next call, in case the rest is right behind it
        replica.policy.catch_up(now)
    return play.receipt(names)


def end(journal: Journal, id: Id, status: str) -> None:
    """`status` is cancelled or expired."""

    def event(now: float) -> events.Event | None:
        play, books = _find(journal, id), journal.replica.books
        default_reward = books.terms.default_reward if status == "expired" else None
        return events.end(play, status, now, books.period, default_reward) if play.can_end(status) else None

    now = journal.enter(event)
    journal.replica.policy.catch_up(now)


def revise(journal: Journal, revised: Callable[[Books], Terms], new_period: bool = False) -> None:
    rehearsed = []  # it is slow, and other workers may force many attempts

    def event(now: float) -> events.Event:
        terms = revised(journal.replica.books)
        if (terms.bounds, terms.budget) not in rehearsed:
            journal.replica.policy.twin().adopt(terms)
            rehearsed.append((terms.bounds, terms.budget))
        if new_period and terms.is_timed and (clock := read_clock(journal.clock)) < now - MOST_LAG:
            terms, now = terms.at(clock), clock
        return events.terms(terms, now, new_period)

    journal.enter(event)


def _find(journal: Journal, id: Any) -> Play:
    if isinstance(id, bool) or not isinstance(id, Integral | str):
        raise InputError(f"id must be a choice's id, which is your own text or an integer, got {id!r:.80}")
    id = str.__str__(id) if isinstance(id, str) else int(id)
    if play := journal.find(id):
        return play
    raise plays.not_found(id, journal.replica.books.decisions)
