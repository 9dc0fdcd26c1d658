"""The learner inside a deployment."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbandit.core.belief import Belief
from torchbandit.core.feedback import Plays
from torchbandit.core.ledger import Room
from torchbandit.core.pending import Pending
from torchbandit.decision import Decision, of_arms
from torchbandit.learner import Learner
from torchbandit.live import background
from torchbandit.live.background import Refitting
from torchbandit.live.books import Books
from torchbandit.live.logs import summarise
from torchbandit.live.plays import Play
from torchbandit.live.terms import Terms
from torchbandit.problem import Problem

_MOST_OVERRUN = 3  # times a play's bound. A larger bill is charged in full, and is more likely a slip than a lesson.
_logger = logging.getLogger("torchbandit")


class Proposal(NamedTuple):
    """A decision that the books have not yet admitted."""

    decision: Decision
    features: Tensor  # [1, 1, features], of the arm
    expected: Tensor  # [1, 1, 1 + resources, arms]
    bounds: Tensor | None  # the request's own, [1, 1, arms, resources]
    room: Room


class Inbox(Pending):
    """Hands a deployment's plays to the parts, as one block. The deployment saves them, so this saves nothing."""

    open: Any
    waiting: Any
    books: Books
    background_refits: bool | None = False  # as a `Deployment` takes it

    def awaited(self, arms: int) -> Tensor | None:
        played = [play.draw.arm for play in self.open.values() if 0 not in play.known]
        return torch.from_numpy(np.bincount(played, minlength=arms)).double()[None] if played else None

    def joined(self, tickets: Sequence[Any], shown: Callable[[Any], bool]) -> Plays | None:
        if not tickets:
            return None
        arms = np.array([play.draw.arm if shown(play) else -1 for play in tickets])
        features, outcomes = np.array([play.draw.features for play in tickets]), np.array([p.outcomes for p in tickets])
        bounds, largest = np.array([play.draw.bounds for play in tickets]), np.max(self.books.terms.bounds, 0)
        scale = np.where(bounds > 0, bounds, np.where(largest > 0, largest, self.books.terms.budget))
        outcomes[:, 1:] = np.minimum(outcomes[:, 1:], _MOST_OVERRUN * scale)
        return Plays(*(torch.from_numpy(values)[None] for values in (arms, features, outcomes)))

    def get_extra_state(self) -> dict[str, Any]:
        return {"tickets": [], "waiting": []}


class Follower(Learner):
    """A learner of one run whose ledger is a copy of a deployment's books, made anew before it is read.

    It hears of every play from the books, whichever worker decided it.
    """

    pending: Inbox
    _refitting: Refitting | None = None

    def follow(self, books: Books, waiting: Sequence[Play] = ()) -> None:
        self.pending = inbox = Inbox()
        inbox.books, inbox.open, inbox.waiting = books, books.open, {play.draw.id: play for play in waiting}
        vars(self).update(self._modules)

    def copy_books(self, now: float) -> None:
        self._copy_counts(now)
        books, ledger = self.pending.books, self.ledger
        spent, reserved = books.rounded_up()
        # A problem's budget is never 0. One that is all spent has the same effect.
        totals = zip(spent, books.terms.budget, ledger.budget.tolist(), strict=True)
        ledger.spent.numpy()[0] = [min(used, most) if budget else most for used, budget, most in totals]
        ledger.reserved.numpy()[0] = reserved

    def _copy_counts(self, now: float) -> None:
        books, ledger = self.pending.books, self.ledger
        if elsewhere := books.decisions - ledger.round:
            self.pricer.on_rounds_elsewhere(elsewhere)
        horizon = books.decisions + books.to_come(now)
        vars(ledger).update(settled=books.decisions - books.unsettled, unsettled=books.unsettled, horizon=horizon)

    def propose(self, contexts: np.ndarray, available: list[bool], bounds: Any, now: float) -> Proposal:
        """`act`, for checked `contexts` [arms or 1, features], `available` [arms] and `bounds` [arms][resources]."""
        self.copy_books(now)
        if self.pending.waiting or self._refitting:
            self._learn_if_due()
        if len(self.pending.open) >= self.timetable.next_count and not self._refitting:
            self._count_pending()
        shown, mask = torch.from_numpy(contexts[None, None]), None if all(available) else torch.tensor([[available]])
        own = None if bounds is None else torch.tensor([[bounds]], dtype=torch.float64)
        ticket = self._decide(shown, mask, own, room := self.ledger.room(own), check=True)
        assert self._policy
        expected = self._policy.belief.expected_as_scored(self.feature_map(shown))
        return Proposal(ticket.decision, ticket.features, expected, own, room)

    def hear_of(self, play: Play, known_before: int | None = None) -> None:
        """`play` is new, or has had a report before which so many of its outcomes were known."""
        if known_before is None and self.opening.rounds <= play.draw.number < self.opening.length:
            self.opening.record(torch.tensor([[[play.draw.features]]], dtype=torch.float64), None)
        if play.closed or known_before is not None:
            self.timetable.count(play, known_before or 0, was_waiting=play.draw.id in self.pending.waiting)
            self.pending.waiting[play.draw.id] = play

    def learn_if_due(self, now: float) -> None:
        self._copy_counts(now)
        timetable = self.timetable
        if self.pending.waiting and (
            timetable.refit_is_due() or timetable.lesson_is_due(self.schedule, self.ledger.rounds_left)
        ):
            self.copy_books(now)
            self._learn_if_due()

    @property
    def is_refitting(self) -> bool:
        """Whether the estimator and the clusterer are busy in the background, and not to be touched."""
        return self._refitting is not None

    def finish_refit(self) -> None:
        """Wait for one that runs in the background. If it fails it stays due, and the caller's own work goes on."""
        if error := self._collect_refit():
            _logger.warning("a refit failed, and will be tried again: %r", error)

    def _collect_refit(self) -> BaseException | None:
        if not (refitting := self._refitting):
            return None
        refitting.ended.wait()
        del self._refitting
        self._policy = None
        if isinstance(refitting.outcome, BaseException):
            return refitting.outcome
        self._take_fit(refitting.statistics, refitting.outcome)
        return None

    def _learn_if_due(self) -> None:
        if self._refitting and self._refitting.can_go_on(self.timetable.waiting):
            return
        if error := self._collect_refit():
            raise error
        choice = self.pending.background_refits
        if self.timetable.refit_is_due() and background.is_wanted(choice, self.problem, self.estimator, self.clusterer):
            statistics, mark = self._statistics_for_fit(), self.luck.mark
            self._refitting = Refitting(self._fit, statistics, deepcopy(self.estimator, {id(mark): mark})())
        elif self.pending.waiting:
            super()._learn_if_due()

    def _belief(self) -> Belief:
        return self._refitting.belief if self._refitting else super()._belief()

    def start_at(self, prices: list[float], samples: Sequence[np.ndarray]) -> None:
        self.copy_books(self.pending.books.time)
        arms, contexts, outcomes = (torch.from_numpy(values)[None] for values in samples)
        plays = Plays(arms, of_arms(self.feature_map(contexts.unsqueeze(2)), arms), outcomes)
        self.pricer.start_at(outcomes.new_tensor([prices]), plays, self.ledger)
        self._policy = None

    def reprice(self) -> None:
        """The books have changed with no news for the models."""
        self.pricer.on_new_belief()
        self._policy = None

    def check_reward(self, reward: float) -> None:
        self.estimator.check_rewards(torch.from_numpy(np.array([[reward]])))

    def twin(self) -> "Follower":
        """A copy on which to try a change, since one that a part refuses must never reach a store."""
        self.finish_refit()
        books = self.pending.books
        return deepcopy(self, {id(books): books, id(books.open): books.open})

    def take_log(self, samples: Sequence[np.ndarray]) -> None:
        self.copy_books(self.pending.books.time)
        self.finish_refit()
        played, contexts, outcomes = samples
        self.warm_start(summarise(played, contexts, outcomes, self.problem.arms))

    def adopt(self, terms: Terms, horizon: int, new_period: bool) -> None:
        """Revise the problem. The books have the last word on whether a budget may be cut."""
        self.finish_refit()
        for totals in (self.ledger.spent, self.ledger.reserved):
            totals.zero_()
        budget = [new or old for new, old in zip(terms.budget, self.problem.budget.tolist(), strict=True)]
        changes: dict[str, Any] = {"arms": len(terms.bounds), "max_consumption": terms.bounds, "horizon": horizon}
        changes["budget"] = torch.tensor(budget, dtype=torch.float64)
        self.revise(replace(self.problem, **changes), new_period=new_period)


def first_problem(terms: Terms, features: int, blocks: Sequence[Sequence[int]]) -> Problem:
    """In place of a budget of 0 it has one that would cover every play."""
    covering = np.max(terms.bounds, 0, initial=0) * terms.length if terms.bounds else terms.budget
    budget = [amount or cover or 1.0 for amount, cover in zip(terms.budget, covering, strict=True)]
    return Problem(len(terms.bounds), features, terms.length, budget or None, terms.bounds, blocks)
