"""From a caller's request, feedback or change of terms to an event that the books have taken."""

import logging
import math
import time
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import torch

from torchbandit.errors import InputError
from torchbandit.live import events, plays
from torchbandit.live.books import Books
from torchbandit.live.choice import REASONS, Account, Choice, StoredAccount, choice_of, no_op_reasons
from torchbandit.live.journal import MOST_LAG, Journal, read_clock
from torchbandit.live.monitor import Watcher
from torchbandit.live.plays import Draw, Id, Play, Receipt
from torchbandit.live.replica import Replica
from torchbandit.live.terms import Terms

_LONGEST_ID = 200
_logger = logging.getLogger("torchbandit")


class Request(NamedTuple):
    """The arguments of `Deployment.act`."""

    context: Any
    available: list[str] | None
    id: str | None
    max_consumption: Any


class _Draft(NamedTuple):
    draw: Draw
    account: Account
    bounds: list[list[float]]


def decide(journal: Journal, request: Request, watcher: Watcher) -> Choice:
    """Other workers go on while this one thinks. Its decision stands unless they change what it could have chosen."""
    draft, grounds, attempts = None, None, journal.attempts()
    while True:
        now = next(attempts)
        if request.id is not None and (earlier := journal.find(request.id)):
            return _repeated(earlier.draw, earlier.status)
        replica, books = journal.replica, journal.replica.books
        if draft is None or grounds != (books.terms, books.affordable(draft.bounds)):
            draft = _draft(replica, request, now, keep_context=journal.store is not None)
            grounds = journal.store and (books.terms, books.affordable(draft.bounds))  # only a store refuses a commit
        id = books.decisions if request.id is None else request.id
        draw = Draw(id, books.decisions, now, *draft.draw[3:])
        if journal.commit(events.draw(draw, draft.account.prices, books.period)):
            if replica.finished:  # by this decision, so each point has one writer
                watcher.show(replica.finished, replica.reading(), now or time.time())
            if draw.reason == "unprofitable" and max(draft.account.expected[0]) < 0:
                watcher.note_losing_round()
            return choice_of(draw, draft.account)


def own_id(id: Any) -> str:
    if not isinstance(id, str) or not 0 < len(id) <= _LONGEST_ID:
        rule = f"text of 1 to {_LONGEST_ID} characters, such as str(number); integers are the ids that act makes itself"
        raise InputError(f"an id of your own must be {rule}. Got {id!r:.80}")
    return str.__str__(id)


def _draft(replica: Replica, request: Request, now: float, keep_context: bool) -> _Draft:
    terms, policy = replica.books.terms, replica.policy
    playable = terms.names.mask(request.available)
    contexts, rows = replica.features.encode(request.context, terms.names, playable)
    own = None if request.max_consumption is None else terms.bounds_for(request.max_consumption)
    proposal = policy.propose(contexts, playable, own if terms.names.resources else None, now)

    decision, bounds, reason = proposal.decision, own or terms.bounds, None
    if (arm := int(decision.arms.item())) < 0:
        fits = proposal.balance.affordable(), proposal.balance.released().affordable()
        code = no_op_reasons(decision.scores, torch.tensor([[playable]]), *fits, policy.explorer.no_op_score)
        reason = list(REASONS)[int(code)]
    row, account = max(arm, 0) if len(contexts) > 1 else 0, Account.of(proposal, terms, playable)
    draw = Draw(
        id=0,
        number=0,
        time=now,
        arm=arm,
        reason=reason,
        propensity=None if math.isnan(propensity := decision.propensities.item()) else propensity,
        features=proposal.features.tolist()[0][0],
        bounds=bounds[arm] if arm >= 0 else [0.0] * terms.names.width,
        context=replica.features.as_logged(rows[row], contexts[row]) if keep_context else None,
        account=None if request.id is None else account.state(),
    )
    return _Draft(draw, account, bounds)


def _repeated(draw: Draw, status: str) -> Choice:
    if status in ("cancelled", "expired", "lapsed"):  # it holds no reservation, so playing it could overspend
        ending = "was cancelled" if status == "cancelled" else "has expired"
        raise InputError(f"decision {draw.id!r} {ending}; a new try needs a new id")
    assert draw.account
    return choice_of(draw, StoredAccount(draw.account), repeated=True)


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
        replica.policy.learn_or_refit(now)
    return play.receipt(names)


def end(journal: Journal, id: Id, status: str) -> None:
    """`status` is cancelled or expired."""

    def event(now: float) -> events.Event | None:
        play, books = _find(journal, id), journal.replica.books
        default_reward = books.terms.default_reward if status == "expired" else None
        return events.end(play, status, now, books.period, default_reward) if play.can_end(status) else None

    now = journal.enter(event)
    journal.replica.policy.learn_or_refit(now)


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
