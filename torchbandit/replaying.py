"""A simulation's blocks as steps that a GPU replays.

A block is what `Learner.act` and `observe` would do, with the counting kept on the host and time in a tensor.
"""

import operator
import warnings
from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchbandit import inputs, roles
from torchbandit.core.decision import Decision
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.graphs import CaptureWarning, Graphs, activated, scopes_of
from torchbandit.core.stateful import Stateful, lasting
from torchbandit.environments import Environment
from torchbandit.learner import Learner
from torchbandit.numerics.sequences import Count
from torchbandit.pending import Ticket
from torchbandit.tally import Tally

Phase = Callable[[Count, int], None]  # takes a block's first round and its length


class Replayer:
    """A block has four phases: show, decide, pay and learn. One with a part that cannot be captured runs eagerly.

    The first three share a graph where they can. They hand their tensors on in `held`.
    """

    def __init__(self, learner: Learner, environment: Environment, tally: Tally) -> None:
        self.learner, self.environment, self.tally, self.graphs = learner, environment, tally, Graphs(learner.device)
        self.held: dict[str, Any] = {}
        self.clock: dict[str, Tensor] = {}
        self._clock_shows = -1
        parts = learner.parts()
        deciding, updating = ([parts[role] for role in some] for some in (roles.DECIDING, roles.UPDATING))
        phases: list[tuple[Phase, list[Any]]] = [
            (self._show, [environment]),
            (self._decide, deciding),
            (self._pay, [environment, tally]),
        ]
        self._steps = [self._step(*zip(*some, strict=True)) for _, some in groupby(phases, lambda each: _can(each[1]))]
        self._learning = self._step([self._learn], [updating])

    @classmethod
    def of(cls, learner: Learner, environment: Environment, tally: Tally) -> "Replayer | None":
        """None if the learner itself cannot be captured. It warns of all that must run eagerly."""
        whole = learner.capturable and learner._run_scorer is operator.call
        parts = {role: getattr(learner, role) for role in (*roles.DECIDING, *roles.UPDATING)}
        parts["environment"] = environment
        eager = [f"the {role} {type(part).__name__}" for role, part in parts.items() if not part.capturable]
        if eager or not whole:
            what = ", ".join(eager) if whole else f"a compiled or subclassed learner ({type(learner).__name__})"
            warnings.warn(f"{what} cannot be captured in a graph, and runs eagerly", CaptureWarning, stacklevel=5)
        return cls(learner, environment, tally) if whole else None

    @property
    def is_ready(self) -> bool:
        """Whether the forced rounds are over, and nothing is left open from a loop of the user's own."""
        learner = self.learner
        if learner.opening.length or not learner.round or learner.pending.open:
            return False
        return all(ticket.whole for ticket in learner.timetable.queue.values())

    @lasting
    def play_block(self, rounds: int, learn_at_once: bool) -> None:
        learner, timetable, first = self.learner, self.learner.timetable, self.learner.round
        for step in self._steps:
            step(rounds)
        learner.ledger.skip(rounds)
        plays = Plays(*(self.held.pop(name) for name in Plays._fields))
        self.held.clear()
        timetable.enqueue(first, ticket := _closed_ticket(first, plays), 0)
        refit_is_due, rounds_left = timetable.refit_is_due(), learner.ledger.rounds_left
        if not (learn_at_once or refit_is_due or timetable.update_is_due(learner.schedule, rounds_left)):
            timetable.queue[first] = _closed_ticket(first, Plays(*(values.clone() for values in ticket.plays(True))))
            return
        tickets = timetable.take_all()
        self.held.update(learner.joined(tickets, [True] * len(tickets))._asdict())
        self._learning(timetable.observed - learner.round)
        self.held.clear()
        learner.count_pending()
        if refit_is_due:
            with activated(self.graphs):
                learner.refit()

    def _show(self, round: Count, rounds: int) -> None:
        learner, shown = self.learner, self.environment.contexts(round, rounds)  # type: ignore[arg-type]
        contexts, available = inputs.contexts(learner.problem, learner.runs, learner.device, *shown, check=False)
        self.held.update(shown=contexts, available=available)

    def _decide(self, round: Count, rounds: int) -> None:
        learner, held = self.learner, self.held
        if isinstance(round, Tensor):
            learner._scorer = None  # one that was made outside this graph holds tensors that the graph cannot follow
        ledger = learner.balance()._replace(round=round)
        decision, features, _, _ = learner.decide(held.pop("shown"), held.pop("available"), None, ledger, False)
        held.update(arms=decision.arms, played=decision.contexts, contexts=features, prices=decision.prices)
        if isinstance(round, Tensor):
            learner._scorer = None

    def _pay(self, round: Count, rounds: int) -> None:
        held, ledger = self.held, self.learner.ledger
        outcomes, expected = self.environment.outcomes(round, held["arms"], held.pop("played"))  # type: ignore[arg-type]
        report = inputs.outcomes(self.learner.problem.outputs, held["arms"], outcomes[..., 0], outcomes[..., 1:], False)
        ledger.spend(report.costs)
        self.tally.count(held["arms"], outcomes, expected, held.pop("prices"), ledger.reservations)
        held["outcomes"] = report.outcomes
        if isinstance(round, Tensor):
            self.clock["round"] = round + rounds

    def _learn(self, round: Count, logged: int) -> None:
        """`logged` is how many more rounds the parts have had than were decided."""
        plays = Plays(*(self.held.pop(name) for name in Plays._fields))
        self.learner.update(Feedback.whole(plays), self.learner.balance()._replace(round=round), round + logged)

    def _step(self, phases: Any, modules: Any) -> Callable[[int], None]:
        """The function that plays some `phases`, each of which touches its list of `modules`."""
        learner, touched = self.learner, [module for some in modules for module in some]
        scopes = [self.held, self.clock, learner.ledger._buffers, *scopes_of(touched)]
        scopes += [vars(learner)] * (self._decide in phases)

        def play(count: int, round: int | None = None) -> None:
            for phase in phases:
                phase(self.clock["round"] if round is None else round, count)

        def replay(count: int) -> None:
            if self._clock_shows != learner.round:
                self.clock["round"] = torch.full((), learner.round, device=learner.device)
            self.graphs.run(play, scopes, count)
            self._clock_shows = learner.round + count * (self._pay in phases)

        def eagerly(count: int) -> None:
            self.graphs.release(scopes)
            play(count, learner.round)

        return replay if _can(touched) else eagerly


def _can(modules: list[Stateful]) -> bool:
    return all(module.capturable for module in modules)


def _closed_ticket(round: int, plays: Plays) -> Ticket:
    """A block that has had all its outcomes, as the timetable takes it. Nothing reads its scores or its prices."""
    arms, features, outcomes = plays
    nothing, known = outcomes[:, 0, :0], tuple(range(outcomes.shape[-1]))
    decision = Decision(round, arms, features, nothing, nothing, nothing)
    return Ticket(decision, features, outcomes, known=known, settled=True, closed=True)
