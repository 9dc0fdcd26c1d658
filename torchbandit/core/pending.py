"""What a learner keeps of a decision until it has learned all there is to learn from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.ledger import Ledger
from torchbandit.core.stateful import Stateful, map_tensors
from torchbandit.decision import Decision, of_arms
from torchbandit.errors import InputError


class Report(NamedTuple):
    """One call's feedback on a decision. Outcome 0 is the reward, and outcome 1 + i is the use of resource i."""

    outcomes: Tensor  # float64 [runs, rounds, 1 + resources]; 0 where it says nothing
    rewards: Tensor  # with `costs`, its parts
    costs: Tensor
    given: tuple[int, ...]  # the outcomes to learn from
    final: bool = False  # whether it ends the decision, whatever is still unknown


@dataclass(slots=True, kw_only=True)
class Progress:
    """How far the feedback on a decision has come."""

    known: tuple[int, ...] = ()  # the outcomes that have been reported
    taught: tuple[int, ...] = ()  # those of them that the parts have had
    settled: bool = False  # every cost is charged
    priced: bool = False  # and the pricer has had them
    closed: bool = False

    @property
    def rounds(self) -> int:
        raise NotImplementedError

    @property
    def outputs(self) -> int:
        raise NotImplementedError

    @property
    def complete(self) -> bool:
        return len(self.known) == self.outputs

    @property
    def whole(self) -> bool:
        """Whether the parts are about to get all of its outcomes at once."""
        return self.complete and not (self.taught or self.priced)


@dataclass(slots=True)
class Ticket(Progress):
    """A decision and its feedback so far."""

    decision: Decision
    features: Tensor  # [runs, rounds, features], of the arms played, after the feature map
    bounds: Tensor  # as declared; they broadcast to [runs, rounds, arms, resources]
    outcomes: Tensor | None = None

    @property
    def rounds(self) -> int:
        return self.decision.arms.shape[1]

    @property
    def outputs(self) -> int:
        return 1 + self.bounds.shape[-1]

    def own_bounds(self) -> Tensor:
        """Those of the arms played, [runs, rounds, resources]."""
        arms = self.decision.arms
        if self.bounds.ndim == 2:
            return self.bounds.to(arms.device)[arms.clamp(0, len(self.bounds) - 1)]
        return of_arms(self.bounds.to(arms.device).expand(*arms.shape, -1, -1), arms)

    def book(self, report: Report, ledger: Ledger) -> None:
        """Note a report, and charge its costs in place of what was reserved for them."""
        earlier, held = self.known, self.decision.reserved
        self.outcomes = report.outcomes if self.outcomes is None else self.outcomes + report.outcomes
        self.known += report.given
        self.closed = report.final or self.complete
        if self.settled:
            return
        if self.closed and not earlier:  # the usual case, kept short
            self.settled = True
            ledger.settle(held, report.costs)
            return
        costs = range(1, self.outputs)
        released = [cost in report.given or (self.closed and cost not in earlier) for cost in costs]
        self.settled = self.closed or all(cost in self.known for cost in costs)
        charge = ledger.settle if self.settled else ledger.charge
        charge(held * held.new_tensor(released), report.costs)

    def plays(self, shown: bool) -> Plays:
        assert self.outcomes is not None
        arms = self.decision.arms
        return Plays(arms if shown else torch.full_like(arms, -1), self.features, self.outcomes)


class Pending(Stateful):
    """The tickets of open decisions, and of those whose feedback waits to be learned from. Both are by round."""

    def __init__(self) -> None:
        super().__init__()
        self.open: dict[int, Ticket] = {}
        self.waiting: dict[int, Ticket] = {}

    @property
    def decisions(self) -> dict[int, Decision]:
        """Those that still take feedback, oldest first."""
        return {round: ticket.decision for round, ticket in self.open.items()}

    def find(self, decision: Decision) -> Ticket:
        """The ticket of `decision`, which may come from before a save and load."""
        if not isinstance(decision, Decision):
            raise InputError(f"decision must be what act returned, got a {type(decision).__name__}")
        ticket = self.open.get(decision.round)
        if ticket and (ticket.decision is decision or torch.equal(ticket.decision.arms.cpu(), decision.arms.cpu())):
            return ticket
        raise InputError(
            f"the decision of round {decision.round} is not pending: "
            "it has had its feedback already, or another learner made it"
        )

    def add(self, ticket: Ticket) -> Decision:
        self.open[ticket.decision.round] = ticket
        return ticket.decision

    def queue(self, ticket: Ticket) -> bool:
        """Note that a ticket has news. Gives whether it had some already."""
        round = ticket.decision.round
        was_waiting, self.waiting[round] = round in self.waiting, ticket
        if ticket.closed:
            del self.open[round]
        return was_waiting

    def has_pieces(self) -> bool:
        """Whether an open decision has feedback that waits."""
        return not self.waiting.keys().isdisjoint(self.open.keys())

    def awaited(self, arms: int) -> Tensor | None:
        """How many plays of each arm wait for their reward, float64 [runs, arms], or None if no decision does."""
        if not (blocks := [ticket.decision.arms for ticket in self.open.values() if 0 not in ticket.known]):
            return None
        played = torch.cat(blocks, 1)
        counts = played.new_zeros(len(played), arms, dtype=torch.float64)
        return counts.scatter_add_(1, played.clamp(min=0), (played >= 0).double())

    def take_feedback(self) -> Feedback:
        """All that waits. The reports on one decision count as one."""
        tickets = list(self.waiting.values())
        self.waiting.clear()
        plays = self.joined(tickets, lambda ticket: True)
        assert plays is not None
        if all(ticket.whole for ticket in tickets):
            for ticket in tickets:
                ticket.taught, ticket.priced = ticket.known, True
            return Feedback.whole(plays)

        fresh = [
            [outcome in ticket.known and outcome not in ticket.taught for outcome in range(ticket.outputs)]
            for ticket in tickets
            for _ in range(ticket.rounds)
        ]
        closed = self.joined([ticket for ticket in tickets if ticket.closed], lambda ticket: ticket.complete)
        newly_settled = [ticket for ticket in tickets if ticket.settled and not ticket.priced]
        billed = self.joined(newly_settled, lambda ticket: ticket.whole)
        for ticket in tickets:
            ticket.taught, ticket.priced = ticket.known, ticket.settled
        apart = any(any(row) and not all(row) for row in fresh)
        return Feedback(plays, plays.arms.new_tensor(fresh, dtype=torch.bool), closed, billed, apart)

    def joined(self, tickets: Sequence[Ticket], shown: Callable[[Ticket], bool]) -> Plays | None:
        """As one block. The arms of a ticket that is not `shown` are -1."""
        blocks = [ticket.plays(shown(ticket)) for ticket in tickets]
        if len(blocks) < 2:
            return blocks[0] if blocks else None
        return Plays(*(torch.cat(parts, 1) for parts in zip(*blocks, strict=True)))

    def get_extra_state(self) -> dict[str, Any]:
        tickets = sorted((self.open | self.waiting).items())
        return {"tickets": [_as_plain(ticket) for _, ticket in tickets], "waiting": list(self.waiting)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        loaded = (Ticket(**saved | {"decision": Decision(**saved["decision"])}) for saved in state["tickets"])
        tickets = {ticket.decision.round: ticket for ticket in loaded}
        self.open = {round: ticket for round, ticket in tickets.items() if not ticket.closed}
        self.waiting = {round: tickets[round] for round in state["waiting"]}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.set_extra_state(map_tensors(lambda value: value.to(fn(value).device), self.get_extra_state()))
        return self


def _as_plain(ticket: Ticket) -> dict[str, Any]:
    def members(value: Any) -> dict[str, Any]:
        return {each.name: getattr(value, each.name) for each in fields(value)}

    decision = members(ticket.decision) | {"_odds": ticket.decision.propensities}
    return members(ticket) | {"decision": decision, "bounds": ticket.own_bounds().unsqueeze(2)}
