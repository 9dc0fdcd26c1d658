"""The learner: Algorithm 1, with every step left to a part."""

from typing import Any

import torch
from torch import Tensor

from torchbandit.choosers import Chooser
from torchbandit.clusterers import Clusterer, Clustering
from torchbandit.core import diagnosis, inputs, warm_start
from torchbandit.core.ledger import Room
from torchbandit.core.odds import Odds
from torchbandit.core.pending import Report, Ticket
from torchbandit.core.roles import ROLES as ROLES
from torchbandit.core.stateful import lasting
from torchbandit.core.statistics import Statistics
from torchbandit.decision import Decision, of_arms
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.explorers import Explorer
from torchbandit.feature_maps import FeatureMap
from torchbandit.memories import Memory
from torchbandit.numerics.stream import Stream
from torchbandit.oracles import Oracle
from torchbandit.pricers import Pricer
from torchbandit.pricers.base import Outlook
from torchbandit.problem import Problem
from torchbandit.schedules import Schedule
from torchbandit.state.saveable import Saveable


class Learner(Saveable):
    """Plays `runs` independent copies of a problem at once. Any part left out is the default's.

    Run i's randomness depends on `seed` and `first_run + i` alone, so a batch can be split at will.

    Example:
        >>> learner = tb.Learner(tb.Problem(arms=10, features=3, horizon=1000, budget=[200.0]), runs=2)
        >>> decision = learner.act(torch.rand(2, 1, 10, 3))
        >>> decision.propensities.tolist()  # with nothing learned, all ten arms tie
        [[0.1], [0.1]]
        >>> learner.observe(decision, rewards=torch.rand(2, 1), consumption=torch.full((2, 1, 1), 0.5))
        >>> learner.spent.tolist()
        [[0.5], [0.5]]
    """

    @lasting
    def __init__(
        self,
        problem: Problem,
        runs: int = 1,
        seed: int = 0,
        *,
        feature_map: FeatureMap | None = None,
        estimator: Estimator | None = None,
        oracle: Oracle | None = None,
        explorer: Explorer | None = None,
        chooser: Chooser | None = None,
        memory: Memory | None = None,
        clusterer: Clusterer | None = None,
        pricer: Pricer | None = None,
        schedule: Schedule | None = None,
        first_run: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        parts = {role: part for role, part in locals().items() if role in ROLES}
        inputs.problem(problem, runs)
        super().__init__(problem, Stream(seed, runs, first_run).child("learner"), parts, device)

    # Algorithm 1. The numbers are its lines.

    def _decide(
        self, contexts: Tensor, available: Tensor | None, bounds: Tensor | None, room: Room, check: bool
    ) -> Ticket:
        ledger, explorer, round = self.ledger, self.explorer, self.round
        self.luck.watch()
        features = self.feature_map(contexts)
        policy = self._policy or self._make_policy()
        scores = self._call(policy.score, features, round)  # 8: optimistic reward less priced consumption
        diagnosis.check_shape(self, features, scores)
        outlook = Outlook(features, available, *policy[:3], explorer.no_op_score, ledger, room)
        scores, prices = self.pricer.reprice_scores(scores, outlook)  # 13, for a pricer that looks ahead
        steered = explorer(scores, prices, round)  # 1-4: the subset, and its forced plays
        if check:
            diagnosis.check_scores(self, features, scores, steered)
        drawn = policy.drawn or self.luck.was_used()

        allowed = ledger.narrow(available, room)
        wanted, chances = self.chooser.choose(steered, allowed, explorer.no_op_score, round, check)  # 9
        arms, reserved = ledger.reserve(wanted, room)  # 11: a play that might not fit is a no-op
        self.opening.record(features, available)

        played, odds = of_arms(contexts, arms), None if drawn else Odds(chances, wanted, room)
        decision = Decision(round, arms, played, scores, prices, reserved, odds)
        declared = self.problem.max_consumption if bounds is None else bounds
        return Ticket(decision, played if features is contexts else of_arms(features, arms), declared)

    @lasting
    def _learn(self, fit_follows: bool = False) -> None:
        feedback, self._policy = self.pending.take_feedback()._replace(fit_follows=fit_follows), None
        self.timetable.note_learning(self.ledger.settled)
        self.memory.add(feedback)  # 10
        try:
            self.estimator.on_feedback(self.statistics, feedback)  # 12
        finally:  # one part's fault does not hide the feedback from another
            self.pricer.on_feedback(feedback, self.ledger)  # 13
            self._count_pending()

    @lasting
    def _count_pending(self) -> None:
        self.estimator.on_pending(self.pending.awaited(self.estimator.problem.arms))
        self.timetable.note_pending(len(self.pending.open))
        self.pricer.on_new_belief()
        self._policy = None

    def _fit(self, statistics: Statistics) -> Clustering:
        clustering = self.clusterer(self.estimator.before_fit(statistics))  # 5
        self.estimator.fit(statistics, clustering)
        return clustering

    @lasting
    def _take_fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self.labels, self._policy = clustering.labels.clone(), None
        self.chooser.fit(statistics)
        if self.timetable.opening_is_over(self.opening):
            self.pricer.calibrate(self.opening, self.estimator(), self.ledger)  # 6
            self.opening.close()
        self.pricer.on_new_belief()
        self.timetable.plan(self.schedule, self.opening)

    def _learn_if_due(self) -> None:
        if self.timetable.refit_is_due():
            self.refit()
        elif self.timetable.lesson_is_due(self.schedule, self.ledger.rounds_left):
            self._learn()

    # The calls. Each checks its arguments before it changes anything.

    def act(self, contexts: Any, available: Any = None, *, max_consumption: Any = None, check: bool = True) -> Decision:
        """Decide a block of rounds from the present state, and reserve its worst case.

        Args:
            contexts: [runs, rounds, arms, features], or with 1 for arms if all arms share a round's context.
                Scores are float64 if these are, and else float32.
            available: bool [runs, rounds, arms], which arms may be played.
            max_consumption: the most that a play can use in this call, in place of the problem's bounds. It
                broadcasts to [runs, rounds, arms, resources].
            check: whether to look for NaN and the like, in the arguments and in the scores. That makes a GPU
                wait. Shapes are always checked.
        """
        contexts, available = inputs.contexts(self.problem, self.runs, self.device, contexts, available, check)
        bounds = inputs.bounds(self.problem, contexts, max_consumption, check)
        if self.pending.has_pieces():
            self._learn_if_due()
        if len(self.pending.open) >= self.timetable.next_count:
            self._count_pending()
        return self.pending.add(self._decide(contexts, available, bounds, self.ledger.room(bounds), check))

    def observe(self, decision: Decision, rewards: Any = None, consumption: Any = None, *, check: bool = True) -> None:
        """Take some or all of a decision's outcomes. They may come late and in any order, each once.

        A cost is charged at once, and frees the rest of its reservation. What is given for a no-op is ignored.

        Args:
            rewards: [runs, rounds].
            consumption: [runs, rounds, resources], or a mapping from some resources' numbers to [runs, rounds].

        Example:
            >>> learner = tb.Learner(tb.Problem(arms=2, features=1, horizon=100, budget=[10, 10]))
            >>> decision = learner.act(torch.ones(1, 1, 1, 1))
            >>> learner.observe(decision, consumption={1: [[0.25]]})
            >>> learner.spent.tolist(), learner.ledger.reserved.tolist()
            ([[0.0, 0.25]], [[1.0, 0.0]])
            >>> learner.observe(decision, rewards=[[1.0]], consumption={0: [[0.5]]})
        """
        ticket = self.pending.find(decision)
        report = inputs.report(ticket, rewards, consumption, check)
        if not report.given:
            raise InputError("observe needs rewards or consumption; close ends a decision without them")
        if check and rewards is not None:
            self.estimator.check_rewards(report.rewards)
        self._book(ticket, report)

    def close(self, decision: Decision, consumption: Any = None) -> None:
        """End a decision that will get no more feedback: charge `consumption`, or nothing, and release the rest.

        What `observe` was given is still learned from. No model is fitted to this `consumption`.
        """
        ticket = self.pending.find(decision)
        self._book(ticket, inputs.report(ticket, None, consumption, True)._replace(given=(), final=True))

    def _book(self, ticket: Ticket, report: Report) -> None:
        known_before = len(ticket.known)
        ticket.book(report, self.ledger)
        self.timetable.count(ticket, known_before, was_waiting=self.pending.queue(ticket))
        if ticket.closed:  # a piece waits for the next call, in case the rest is right behind it
            self._learn_if_due()

    @lasting
    def refit(self) -> None:
        """Learn from all feedback, recluster and rebuild the estimates now, without waiting for the schedule."""
        statistics = self._statistics_for_fit()
        self._take_fit(statistics, self._fit(statistics))

    def _statistics_for_fit(self) -> Statistics:
        if self.pending.waiting:
            self._learn(fit_follows=True)
        self.timetable.skip_idle_start(self.statistics)
        self._policy = None
        return self.statistics

    @lasting
    def warm_start(self, statistics: Statistics) -> None:
        """Learn from logged plays, given as `Statistics.from_samples(...)`. They cost no budget.

        The statistics of one run serve every run.
        """
        statistics, feedback = warm_start.prepare(self, statistics)
        if self.pending.waiting:
            self._learn()
        self.memory.absorb(statistics)
        self.timetable.note_learning(self.ledger.settled, logged=statistics.rounds)
        if feedback:
            self.estimator.on_feedback(self.statistics, feedback._replace(fit_follows=True))
        else:
            self.estimator.on_sums(self.statistics, statistics)
        self.refit()

    @lasting
    def revise(self, problem: Problem, *, new_period: bool = False) -> None:
        """Go on under a problem with more arms, other bounds, another budget or another horizon.

        The horizon still counts from the learner's first round. With `new_period`, spending starts again
        from 0; plays that are pending keep their reservations and are charged to the new period.
        """
        inputs.problem(problem, self.runs, old=self.problem)
        self.ledger.check_cover(problem.budget, new_period)
        grows = problem.arms > self.problem.arms
        self._adopt(problem, new_period)
        if grows and self.pending.waiting:
            self._learn()  # while the memory and the estimates still have the same arms
        self.memory.revise(self.estimator.problem)
        if grows:
            self.refit()


def compose(problem: Problem, options: dict[str, Any], **parts: Any) -> Learner:
    """A learner made of `parts`, but for those that the user's `options` replace."""
    return Learner(problem, **(parts | options))
