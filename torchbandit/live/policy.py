"""The policy inside a deployment."""

import logging
import math
from collections import OrderedDict
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbandit.core.balance import Balance, Bounds
from torchbandit.core.belief import Belief
from torchbandit.core.decision import of_arms
from torchbandit.core.feedback import Correction, Plays
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import lasting
from torchbandit.errors import InputError
from torchbandit.live import background
from torchbandit.live.background import Refitting
from torchbandit.live.books import Books, Room
from torchbandit.live.plays import Play, Standing
from torchbandit.live.terms import Terms
from torchbandit.live.traffic import FIRST_GUESS
from torchbandit.policy import Policy, Proposal
from torchbandit.samples import summarise

_MOST_OVERRUN = 3  # times a play's bound. A larger bill is charged in full, and is more likely a slip than a lesson.
_MEMORY = 16  # requests
_MARGIN = 1.1  # times the cheapest arm's cost. At a pace of no more than that cost, no price is high enough.
_TRIAL = 0.25  # the share of a budget that may go before the traffic is known
_ENDLESS = 10**9  # decisions

_logger = logging.getLogger("torchbandit")


class LivePolicy(Policy):
    """A policy of one run whose ledger is a deployment's books. They tell it of every worker's plays.

    Attributes:
        amended: by id, the plays whose outcomes have changed since the parts had them.
        cheapest: [resources], a fading mean of what each request's cheapest arm was expected to use.
        footing: the period of the latest decision, and whether that was to serve all.
    """

    books: Books
    cheapest: Sequence[float] = ()
    footing = (0, False)
    _refitting: Refitting | None = None
    _per_play: tuple[Problem, Bounds] | None = None

    def follow(self, books: Books, waiting: Sequence[Play] = (), amended: Sequence[Play] = ()) -> None:
        self.books = books
        self.call = SimpleNamespace(time=books.time, background_refits=False, warned=False)  # none of it is saved
        self.timetable.queue.update({play.draw.id: play for play in waiting})
        self.amended = OrderedDict((play.draw.id, play) for play in amended)

    def balance(self) -> Balance:
        room = self.books.room(self.call.time)
        return self._balance(room, self._plan(room)[0])

    def _balance(self, room: Room, to_come: int, fits: Tensor | None = None) -> Balance:
        books, problem, period = self.books, self.problem, room.period
        if self._per_play is None or self._per_play[0] is not problem:
            self._per_play = problem, Bounds.of(problem.max_consumption, problem.budget)
        # The parts never see a budget of 0. One that is all spent has the same effect.
        budget = [amount or stand_in for amount, stand_in in zip(period.budget, problem.budget.tolist(), strict=True)]
        totals = zip(room.spent, period.budget, budget, strict=True)
        spent = [min(used, most) if amount else most for used, amount, most in totals]
        amounts = torch.from_numpy(np.array([budget, spent, period.reserved], dtype=float))
        horizon = books.decisions + to_come - (books.unsettled - period.unsettled)  # other periods pay for their own
        rounds = books.decisions, books.unsettled, max(horizon, 1)
        return Balance(amounts[0], amounts[1:2], amounts[2:], self._per_play[1], *rounds, fits)

    def _plan(self, room: Room) -> tuple[int, bool]:
        """How many decisions the rest of the budget should last, and whether each can have an arm.

        Money is kept for requests that are only likely, but no request is refused for their sake.
        """
        (sure, likely), period = self.books.to_come(self.call.time), room.period
        can_serve_all = self.pricer.can_serve_all and self.explorer.no_op_score == 0
        if not (self.books.traffic and period.budget):
            return sure, sure <= 1 and can_serve_all  # from a horizon's last round on, there is none to save for
        if self.books.traffic.is_young and np.all(room.spent <= np.multiply(_TRIAL, period.budget)):
            sure = 1
        amounts = zip(period.budget, room.spent, self.cheapest, strict=False)
        covered = min(
            [(budget - spent) / cost - period.unsettled for budget, spent, cost in amounts if cost] + [_ENDLESS]
        )
        return max(sure, min(likely, int(covered / _MARGIN))), covered >= sure and can_serve_all

    def _note_cheapest(self, proposal: Proposal, available: list[bool], bounds: list[list[float]]) -> None:
        costs = proposal.outcomes.numpy(force=True)[0, 0, :, 1:].clip(0, bounds)[available]
        if len(costs):
            least = costs[(costs / proposal.balance.budget.numpy()).max(1).argmin()].tolist()
            means = zip(self.cheapest or [0.0] * len(least), least, strict=True)
            self.cheapest = [mean + (cost - mean) / _MEMORY for mean, cost in means]

    def awaited(self) -> tuple[Tensor | None, int]:
        played = [play.draw.arm for play in self.books.open.values() if 0 not in play.known]
        counts = torch.from_numpy(np.bincount(played, minlength=self.problem.arms)).double()[None] if played else None
        return counts, len(self.books.open)

    def joined(self, records: Sequence[Play], shown: Sequence[bool]) -> Plays:
        return self._block(records, shown, [play.outcomes for play in records])

    def _block(self, records: Sequence[Play], shown: Sequence[bool], values: Sequence[Any]) -> Plays:
        arms = np.where(shown, [play.draw.arm for play in records], -1)
        features, outcomes = np.array([play.draw.features for play in records]), np.array(values)
        bounds, largest = np.array([play.draw.bounds for play in records]), np.max(self.books.terms.bounds, 0)
        scale = np.where(bounds > 0, bounds, np.where(largest > 0, largest, self.books.terms.budget))
        outcomes[:, 1:] = np.minimum(outcomes[:, 1:], _MOST_OVERRUN * scale)
        return Plays(*(torch.from_numpy(values)[None] for values in (arms, features, outcomes)))

    def propose(self, contexts: np.ndarray, available: list[bool], own: Any, now: float, can_lose: bool) -> Proposal:
        """Decide for checked `contexts` [arms or 1, features], `available` [arms] and any `own` bounds.

        Unless a play `can_lose`, an expected reward below 0 is the model's error, and no reason to skip a round.
        """
        self.learn_or_refit(now, correct=True)
        if len(self.books.open) >= self.timetable.next_count and not self._refitting:
            self.count_pending()
        room, bounds = self.books.room(now), own or self.books.terms.bounds
        to_come, serve_all = self._plan(room)
        if (footing := (room.period.number, serve_all)) != self.footing:  # the prices were for another
            self.footing = footing
            self.note_news()
        shown, mask = torch.from_numpy(contexts[None, None]), None if all(available) else torch.tensor([[available]])
        ledger = self._balance(room, to_come, torch.from_numpy(np.array([[room.affordable(bounds)]])))
        own = None if own is None else torch.tensor([[own]], dtype=torch.float64)
        serve_from = (0.0 if can_lose else -math.inf) if serve_all else None
        proposal = self.decide(shown, mask, own, ledger, check=True, serve_from=serve_from)
        if self.books.traffic and self.books.terms.names.resources:
            self._note_cheapest(proposal, available, bounds)
        return proposal

    def hear_of(self, play: Play) -> None:
        """`play` has just been decided."""
        if self.opening.rounds <= play.draw.number < self.opening.length:
            self.opening.record(torch.tensor([[[play.draw.features]]], dtype=torch.float64), None)
        if play.closed:
            self.timetable.enqueue(play.draw.id, play, 0)

    def hear_of_change(self, play: Play, was: Standing) -> None:
        """An outcome that the parts have not had is feedback, and one that they have had is corrected."""
        had = {*play.taught, *range(1, play.outputs * play.priced)}
        undone = had and play.status == "cancelled"
        if play.superseded is None and (undone or any(play.outcomes[i] != was.outcomes[i] for i in had)):
            play.superseded, self.amended[play.draw.id] = was.outcomes, play
        if (play.known, play.settled, play.finished) != was[1:]:
            self.timetable.enqueue(play.draw.id, play, len(was.known), was.finished)

    @lasting
    def learn(self) -> None:
        self._correct()
        super().learn()

    def _correct(self) -> None:
        if not (records := list(self.amended.values())):
            return
        before = self._block(records, [True] * len(records), [play.superseded for play in records])
        after = self.joined(records, happened := [play.status != "cancelled" for play in records])
        known = torch.tensor([[i in play.taught for i in range(play.outputs)] for play in records])
        correction = Correction(before, after, known, torch.tensor([play.priced for play in records]))
        for play, is_kept in zip(records, happened, strict=True):
            play.superseded, play.taught = None, play.taught * is_kept
        self.amended.clear()
        try:
            self.correct(correction)
        except InputError as error:  # a memory that cannot follow must not stop the books
            if not self.call.warned:
                _logger.warning("only the books are corrected: %s", error)
            self.call.warned = True

    def learn_or_refit(self, now: float, correct: bool = False) -> None:
        """Learn or refit if that is due, and `correct` what is amended.

        A large refit is begun in a thread, and is collected by a later call.
        """
        self.call.time = now
        if self._refitting and self._refitting.can_go_on(self.timetable.waiting):
            return
        if error := self._collect_refit():
            raise error
        if correct := bool(self.amended and (correct or self.timetable.queue)):  # first, since it may call for a refit
            self.learn()
        if not (self.timetable.queue or correct):
            return
        fitted = self.problem, self.estimator, self.clusterer
        if self.timetable.refit_is_due() and background.is_wanted(self.call.background_refits, *fitted):
            statistics = self.begin_fit()
            self._refitting = Refitting(self.fit, statistics, deepcopy(self.estimator)())
        else:
            self.learn_if_due(max(self.books.to_come(now).sure + self.books.period(now).unsettled, 1))

    @property
    def is_refitting(self) -> bool:
        """Whether the estimator and the clusterer are busy in the background, and not to be touched."""
        return self._refitting is not None

    @property
    def is_stuck(self) -> bool:
        """After a fork, whether a refit was under way. Its thread is not there to end it."""
        return self._refitting is not None and not self._refitting.ended.is_set()

    def finish_refit(self) -> None:
        """Wait for one that runs in the background. If it fails it stays due, and the caller's own work goes on."""
        if error := self._collect_refit():
            _logger.warning("a refit failed, and will be tried again: %r", error)

    def _collect_refit(self) -> BaseException | None:
        if not (refitting := self._refitting):
            return None
        refitting.ended.wait()
        del self._refitting
        self.note_news()
        if isinstance(refitting.outcome, BaseException):
            return refitting.outcome
        self.finish_fit(refitting.statistics, refitting.outcome)
        return None

    def belief(self) -> Belief:
        return self._refitting.belief if self._refitting else super().belief()

    def start_at(self, prices: list[float], samples: Sequence[np.ndarray]) -> None:
        arms, contexts, outcomes = (torch.from_numpy(values)[None] for values in samples)
        plays = Plays(arms, of_arms(self.feature_map(contexts.unsqueeze(2)), arms), outcomes)
        self.pricer.start_at(outcomes.new_tensor([prices]), plays, ledger := self.balance())
        self.note_news()
        self.fix_terms(ledger)  # which leaves the pricer no news to solve them anew for

    def check_reward(self, reward: float) -> None:
        self.estimator.check_rewards(torch.from_numpy(np.array([[reward]])))

    def twin(self, with_books: bool = False) -> "LivePolicy":
        """A copy on which to try a change, since one that a part refuses must never reach a store."""
        self.finish_refit()
        return deepcopy(self, {} if with_books else {id(self.books): self.books})

    def take_log(self, samples: Sequence[np.ndarray]) -> None:
        self.finish_refit()
        played, contexts, outcomes = samples
        self.warm_start(summarise(played, contexts, outcomes, self.problem.arms))

    def adopt(self, bounds: list[list[float]], budget: list[float]) -> None:
        """Tell the parts of other arms, another budget or a new period."""
        self.finish_refit()
        budget = [new or old for new, old in zip(budget, self.problem.budget.tolist(), strict=True)]
        horizon = max(self.books.decisions + self.books.to_come(self.call.time).likely, 1)
        changes: dict[str, Any] = {"arms": len(bounds), "max_consumption": bounds, "horizon": horizon}
        self.revise(replace(self.problem, budget=torch.tensor(budget, dtype=torch.float64), **changes))

    def take_over(self, present: "LivePolicy") -> None:
        """Go on from where `present` is, with the models of an earlier time. Prices belong to today's books."""
        self.learn()
        books = present.books
        self.follow(books)
        self.call, self.opening, self.cheapest = present.call, present.opening, present.cheapest
        self.pricer, self.timetable.pieces = present.pricer, 0
        self.adopt(books.terms.bounds, books.period(books.time).budget)
        for play in books.open.values():
            play.taught, play.superseded = (), None
            if play.known:
                self.timetable.enqueue(play.draw.id, play, 0)
        self.count_pending()


def first_problem(terms: Terms, features: int, blocks: Sequence[Sequence[int]]) -> Problem:
    """In place of a budget of 0 it has one that would cover every play."""
    length = terms.length or (FIRST_GUESS if terms.budget else _ENDLESS)
    covering = np.max(terms.bounds, 0, initial=0) * length if terms.bounds else terms.budget
    budget = [amount or cover or 1.0 for amount, cover in zip(terms.budget, covering, strict=True)]
    return Problem(len(terms.bounds), features, length, budget or None, terms.bounds, blocks)
