"""The policy inside a deployment."""

import logging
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
from torchbandit.core.feedback import Plays
from torchbandit.core.problem import Problem
from torchbandit.data.samples import summarise
from torchbandit.live import background
from torchbandit.live.background import Refitting
from torchbandit.live.books import Books
from torchbandit.live.plays import Play
from torchbandit.live.terms import Terms
from torchbandit.policy import Policy, Proposal

_MOST_OVERRUN = 3  # times a play's bound. A larger bill is charged in full, and is more likely a slip than a lesson.

_logger = logging.getLogger("torchbandit")


class LivePolicy(Policy):
    """A policy of one run whose ledger is a deployment's books. They tell it of every worker's plays."""

    books: Books
    _refitting: Refitting | None = None
    _per_play: tuple[Problem, Bounds] | None = None

    def follow(self, books: Books, waiting: Sequence[Play] = ()) -> None:
        self.books, self.call = books, SimpleNamespace(time=books.time, background_refits=False)
        self.timetable.queue.update({play.draw.id: play for play in waiting})

    def balance(self) -> Balance:
        books, problem = self.books, self.problem
        if self._per_play is None or self._per_play[0] is not problem:
            self._per_play = problem, Bounds.of(problem.max_consumption, problem.budget)
        spent, reserved = books.rounded_up()
        # A problem's budget is never 0. One that is all spent has the same effect.
        totals = zip(spent, books.terms.budget, problem.budget.tolist(), strict=True)
        spent = [min(used, most) if budget else most for used, budget, most in totals]
        amounts = (torch.from_numpy(np.array([each], dtype=float)) for each in (spent, reserved))
        return Balance(problem.budget, *amounts, self._per_play[1], books.decisions, books.unsettled, self.horizon)  # type: ignore[arg-type, call-arg]

    @property
    def horizon(self) -> int:
        """The count of decisions at which this period is expected to end."""
        return self.books.decisions + self.books.to_come(max(self.call.time, self.books.time))

    def awaited(self) -> tuple[Tensor | None, int]:
        played = [play.draw.arm for play in self.books.open.values() if 0 not in play.known]
        counts = torch.from_numpy(np.bincount(played, minlength=self.problem.arms)).double()[None] if played else None
        return counts, len(self.books.open)

    def joined(self, records: Sequence[Play], shown: Sequence[bool]) -> Plays:
        arms = np.where(shown, [play.draw.arm for play in records], -1)
        features, outcomes = np.array([play.draw.features for play in records]), np.array([p.outcomes for p in records])
        bounds, largest = np.array([play.draw.bounds for play in records]), np.max(self.books.terms.bounds, 0)
        scale = np.where(bounds > 0, bounds, np.where(largest > 0, largest, self.books.terms.budget))
        outcomes[:, 1:] = np.minimum(outcomes[:, 1:], _MOST_OVERRUN * scale)
        return Plays(*(torch.from_numpy(values)[None] for values in (arms, features, outcomes)))

    def propose(self, contexts: np.ndarray, available: list[bool], bounds: Any, now: float) -> Proposal:
        """Decide for checked `contexts` [arms or 1, features], `available` [arms] and `bounds` [arms][resources]."""
        self.learn_or_refit(now)
        if len(self.books.open) >= self.timetable.next_count and not self._refitting:
            self.count_pending()
        shown, mask = torch.from_numpy(contexts[None, None]), None if all(available) else torch.tensor([[available]])
        own = None if bounds is None else torch.tensor([[bounds]], dtype=torch.float64)
        return self.decide(shown, mask, own, self.balance(), check=True)

    def hear_of(self, play: Play, known_before: int | None = None) -> None:
        """`play` is new, or has had a report before which so many of its outcomes were known."""
        if known_before is None and self.opening.rounds <= play.draw.number < self.opening.length:
            self.opening.record(torch.tensor([[[play.draw.features]]], dtype=torch.float64), None)
        if play.closed or known_before is not None:
            self.timetable.enqueue(play.draw.id, play, known_before or 0)

    def learn_or_refit(self, now: float) -> None:
        """Learn or refit if that is due. A large refit is begun in a thread, and is collected by a later call."""
        self.call.time = now
        if self._refitting and self._refitting.can_go_on(self.timetable.waiting):
            return
        if error := self._collect_refit():
            raise error
        if not self.timetable.queue:
            return
        fitted = self.problem, self.estimator, self.clusterer
        if self.timetable.refit_is_due() and background.is_wanted(self.call.background_refits, *fitted):
            statistics = self.begin_fit()
            self._refitting = Refitting(self.fit, statistics, deepcopy(self.estimator)())
        else:
            self.learn_if_due(max(self.horizon - self.books.decisions + self.books.unsettled, 1))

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

    def twin(self) -> "LivePolicy":
        """A copy on which to try a change, since one that a part refuses must never reach a store."""
        self.finish_refit()
        return deepcopy(self, {id(self.books): self.books})

    def take_log(self, samples: Sequence[np.ndarray]) -> None:
        self.finish_refit()
        played, contexts, outcomes = samples
        self.warm_start(summarise(played, contexts, outcomes, self.problem.arms))

    def adopt(self, terms: Terms) -> None:
        self.finish_refit()
        budget = [new or old for new, old in zip(terms.budget, self.problem.budget.tolist(), strict=True)]
        changes: dict[str, Any] = {"arms": len(terms.bounds), "max_consumption": terms.bounds}
        changes |= {"budget": torch.tensor(budget, dtype=torch.float64), "horizon": max(self.horizon, 1)}
        self.revise(replace(self.problem, **changes))


def first_problem(terms: Terms, features: int, blocks: Sequence[Sequence[int]]) -> Problem:
    """In place of a budget of 0 it has one that would cover every play."""
    covering = np.max(terms.bounds, 0, initial=0) * terms.length if terms.bounds else terms.budget
    budget = [amount or cover or 1.0 for amount, cover in zip(terms.budget, covering, strict=True)]
    return Problem(len(terms.bounds), features, terms.length, budget or None, terms.bounds, blocks)
