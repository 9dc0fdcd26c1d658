"""From a caller's request, feedback or change of terms to an event that the books have taken."""

import hashlib
import logging
import math
import time
from collections.abc import Callable
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import torch

from torchbandit.errors import InputError
from torchbandit.live import events, plays
from torchbandit.live.accounts import added
from torchbandit.live.choice import REASONS, Account, Choice, StoredAccount, choice_of, no_op_reasons
from torchbandit.live.journal import Journal
from torchbandit.live.monitor import Watcher
from torchbandit.live.plays import Draw, Id, Play, Receipt
from torchbandit.live.replica import Replica
from torchbandit.live.terms import Terms, digest

_LONGEST_ID = 200
_MOST_EXPIRIES = 32  # that one request enters, so that none pays for a whole backlog
_logger = logging.getLogger("torchbandit")

Revision = Callable[[Terms, list[float]], tuple[Terms, list[float]]]  # of the terms and of this period's budget


class Request(NamedTuple):
    """The arguments of `Deployment.act`."""

    context: Any
    available: list[str] | None
    id: str | None
    max_consumption: Any


class _Checked(NamedTuple):
    """A request under some `terms`, in the policy's form."""

    terms: Terms
    playable: list[bool]
    contexts: Any
    rows: list[Any]
    own_bounds: list[list[float]] | None
    digest: str | None


def decide(journal: Journal, request: Request, watcher: Watcher) -> Choice:
    """Other workers go on while this one thinks. Its decision stands unless they change what it could have chosen."""
    checked, grounds, has_expired, attempts = None, None, False, journal.attempts()
    while True:
        now, replica = next(attempts), journal.replica
        books = replica.books
        if checked is None or checked.terms is not books.terms:
            checked, grounds = _checked(replica, request), None
        if request.id is not None and (earlier := journal.find(request.id)):
            return _repeated(earlier, books.is_overdue(earlier, now), checked)
        overdue = islice(books.overdue(now), 0 if has_expired else _MOST_EXPIRIES)
        expiries = [events.end(play, "lapsed", books.terms, now) for play in overdue]
        fits = (expiries or grounds) and books.room(now).affordable(checked.own_bounds or books.terms.bounds)
        if expiries and fits and not all(fits):  # they may make room. Otherwise they share the decision's commit.
            has_expired = journal.commit(*expiries)
            continue
        if grounds is None or grounds != fits:
            draft, account = _draft(replica, request, checked, now, keep_context=journal.store is not None)
            grounds = account.affordable
        draw = Draw(books.decisions if request.id is None else request.id, books.decisions, now, *draft[3:])
        if journal.commit(events.draw(draw, account.prices, books.period(now).number), *expiries):
            if replica.finished:  # by this decision, so each point has one writer
                watcher.show(replica.finished, replica.reading(), now or time.time(), journal.decisions)
            if draw.reason == "unprofitable" and max(account.expected[0]) < 0 and replica.reports.lowest < 0:
                watcher.note_losing_round()
            return choice_of(draw, account)


def own_id(id: Any) -> str:
    if not isinstance(id, str) or not 0 < len(id) <= _LONGEST_ID:
        rule = f"text of 1 to {_LONGEST_ID} characters, such as str(number); integers are the ids that act makes itself"
        raise InputError(f"an id of your own must be {rule}. Got {id!r:.80}")
    return str.__str__(id)


def _checked(replica: Replica, request: Request) -> _Checked:
    terms, asked = replica.books.terms, None
    playable = terms.names.mask(request.available)
    contexts, rows = replica.features.encode(request.context, terms.names, playable)
    own = None if request.max_consumption is None else terms.bounds_for(request.max_consumption)
    if request.id is not None:  # an arm that is added or retired between two tries makes no other request
        features = hashlib.sha256((contexts[contexts.any(1)] + 0.0).tobytes()).hexdigest()
        asked = digest(features, replica.features.words(rows), request.available and sorted(set(request.available)))
    return _Checked(terms, playable, contexts, rows, own if terms.names.resources else None, asked)


def _draft(
    replica: Replica, request: Request, checked: _Checked, now: float, keep_context: bool
) -> tuple[Draw, Account]:
    (terms, playable, contexts, rows, own, asked), policy = checked, replica.policy
    proposal = policy.propose(contexts, playable, own, now, replica.reports.lowest < 0)

    decision, bounds, reason = proposal.decision, own or terms.bounds, None
    if (arm := int(decision.arms.item())) < 0:
        would_fit = torch.tensor([[replica.books.room(now, released=True).affordable(bounds)]])
        fits = proposal.balance.affordable(), would_fit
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
        request=asked,
    )
    return draw, account


def _repeated(play: Play, is_overdue: bool, request: _Checked) -> Choice:
    draw, bounds = play.draw, request.own_bounds
    if draw.request not in (None, request.digest) or (bounds and draw.arm >= 0 and bounds[draw.arm] != draw.bounds):
        raise InputError(f"the id {draw.id!r} has gone to a request with another context, other arms or other bounds")
    if is_overdue or play.status in ("cancelled", "expired", "lapsed"):  # playing it unreserved could overspend
        ending = "was cancelled" if play.status == "cancelled" else "has expired"
        raise InputError(f"decision {draw.id!r} {ending}; a new try needs a new id")
    assert draw.account
    return choice_of(draw, StoredAccount(draw.account), repeated=True)


def report(journal: Journal, id: Id, reward: Any, consumption: Any, watcher: Watcher, amends: bool = False) -> Receipt:
    names = journal.replica.books.terms.names
    if not (values := names.outcomes(reward, consumption)):
        what = "amendment of" if amends else "feedback for"
        raise InputError(f"the {what} decision {id!r:.80} has neither a reward nor a consumption")
    if 0 in values:
        journal.replica.policy.check_reward(values[0])
    play, news = None, {}

    def event(now: float) -> events.Event | None:
        nonlocal play, news
        play, books = _find(journal, id), journal.replica.books
        news = (
            play.corrections_in(values, names, books.is_overdue(play, now)) if amends else play.news_in(values, names)
        )
        return events.report(play, news, now) if news else None

    now, replica = journal.enter(event), journal.replica
    assert play
    play, terms = replica.find(play.draw.id) or play, replica.books.terms
    for i, (name, bound) in enumerate(names.named(play.draw.bounds).items(), 1):
        if news.get(i, 0) > bound:
            message = "decision %r: arm %r used %g of %r, above its max_consumption of %g"
            _logger.warning(message, play.draw.id, terms.names.arms[play.draw.arm], news[i], name, bound)
    if 0 in news and terms.default_reward is None:
        watcher.check_failures(replica.reports, replica.books.decisions)
    if play.closed:  # a piece waits for the next call, in case the rest is right behind it
        replica.policy.learn_or_refit(now)
    return play.receipt(names)


def end(journal: Journal, id: Id, status: str) -> None:
    """`status` is cancelled or expired."""

    def event(now: float) -> events.Event | None:
        play = _find(journal, id)
        return events.end(play, status, journal.replica.books.terms, now) if play.can_end(status) else None

    now = journal.enter(event)
    journal.replica.policy.learn_or_refit(now)


def change_arms(journal: Journal, changed: Callable[[Terms], Terms]) -> None:
    _revise(journal, lambda terms, budget: (changed(terms), budget))


def set_budget(journal: Journal, amounts: Any) -> None:
    _revise(journal, lambda terms, budget: (terms.with_budget(amounts), terms.overlaid(budget, "budget", amounts)))


def top_up(journal: Journal, amounts: Any, rounds: Any, id: Any) -> None:
    terms = journal.replica.books.terms
    more = terms.overlaid([0.0] * len(terms.budget), "amounts", amounts)
    change = _change("top_up", id, more, terms.lengthened(rounds).horizon - terms.horizon)
    _revise(journal, lambda terms, budget: (terms.lengthened(rounds), list(map(added, budget, more))), change)


def new_period(journal: Journal, amounts: Any, horizon: Any, id: Any) -> None:
    def revised(terms: Terms, _: list[float]) -> tuple[Terms, list[float]]:
        return (terms := terms.started_anew(amounts, horizon, journal.replica.books.decisions)), terms.budget

    terms, _ = revised(journal.replica.books.terms, [])
    change = _change("new_period", id, terms.names.amounts("budget", amounts), horizon and terms.length)
    _revise(journal, revised, change, new_period=True)


def _change(method: str, id: Any, *arguments: Any) -> tuple[str, str] | None:
    return None if id is None else (f"{method} {own_id(id)!r}", digest(*arguments))


def _revise(
    journal: Journal, revised: Revision, change: tuple[str, str] | None = None, new_period: bool = False
) -> None:
    rehearsed = []  # it is slow, and other workers may force many attempts

    def event(now: float) -> events.Event | None:
        replica = journal.replica
        if change and change[0] in replica.changes:
            if replica.changes[change[0]] != change[1]:
                raise InputError(f"{change[0]} has been done with other arguments; another change needs its own id")
            return None
        terms, budget = revised(replica.books.terms, replica.books.period(now).budget)
        if (terms.bounds, budget) not in rehearsed:
            replica.policy.twin().adopt(terms.bounds, budget)
            rehearsed.append((terms.bounds, budget))
        return events.terms(terms, budget, new_period, change, now)

    journal.enter(event)


def _find(journal: Journal, id: Any) -> Play:
    if isinstance(id, bool) or not isinstance(id, Integral | str):
        raise InputError(f"id must be a choice's id, which is your own text or an integer, got {id!r:.80}")
    id = str.__str__(id) if isinstance(id, str) else int(id)
    if play := journal.find(id):
        return play
    raise plays.not_found(id, journal.replica.books.decisions)
