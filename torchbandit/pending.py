"""What a learner keeps of a decision until it has learned all there is to learn from it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchbandit import inputs
from torchbandit.core.decision import Decision
from torchbandit.core.feedback import Plays
from torchbandit.core.stateful import Stateful, map_tensors
from torchbandit.errors import InputError
from torchbandit.inputs import Report
from torchbandit.ledger import Ledger
from torchbandit.timetable import Progress


@dataclass(slots=True)
class Ticket(Progress):
    """A decision and its feedback so far."""

    decision: Decision
    features: Tensor  # [runs, rounds, features], of the arms played, after the feature map
    outcomes: Tensor | None = None

    @property
    def rounds(self) -> int:
        return self.decision.arms.shape[1]

    @property
    def outputs(self) -> int:
        return 1 + self.decision.reserved.shape[-1] if self.outcomes is None else self.outcomes.shape[-1]

    def report(self, rewards: Any, consumption: Any, check: bool) -> Report:
        """The arguments of `Learner.observe`, checked. An outcome is taken once."""
        found = inputs.outcomes(self.outputs, self.decision.arms, rewards, consumption, check)
        for outcome in self.known:
            if outcome in found.given:
                what = f"consumption of resource {outcome - 1}" if outcome else "reward"
                raise InputError(f"the {what} for the decision of round {self.decision.round} was given already")
        return found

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
            ledger.charge(held, report.costs, is_last=True)
            return
        costs = range(1, self.outputs)
        released = [cost in report.given or (self.closed and cost not in earlier) for cost in costs]
        self.settled = self.closed or all(cost in self.known for cost in costs)
        ledger.charge(held * held.new_tensor(released), report.costs, is_last=self.settled)

    def plays(self, shown: bool) -> Plays:
        assert self.outcomes is not None
        arms = self.decision.arms
        return Plays(arms if shown else torch.full_like(arms, -1), self.features, self.outcomes)


class Pending(Stateful):
    """The tickets of open decisions, and of those whose feedback waits to be learned from. Both are by round."""

    def __init__(self, queue: dict[int, Ticket]) -> None:
        super().__init__()
        self.open: dict[int, Ticket] = {}
        self.queue = queue  # the timetable's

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

    def has_pieces(self) -> bool:
        """Whether an open decision has feedback that waits."""
        return not self.queue.keys().isdisjoint(self.open.keys())

    def awaited(self, arms: int) -> Tensor | None:
        """How many plays of each arm wait for their reward, float64 [runs, arms], or None if no decision does."""
        if not (blocks := [ticket.decision.arms for ticket in self.open.values() if 0 not in ticket.known]):
            return None
        played = torch.cat(blocks, 1)
        counts = played.new_zeros(len(played), arms, dtype=torch.float64)
        return counts.scatter_add_(1, played.clamp(min=0), (played >= 0).double())

    def get_extra_state(self) -> dict[str, Any]:
        tickets = sorted((self.open | self.queue).items())
        return {"tickets": [_as_plain(ticket) for _, ticket in tickets], "waiting": list(self.queue)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        loaded = (Ticket(**saved | {"decision": Decision(**saved["decision"])}) for saved in state["tickets"])
        tickets = {ticket.decision.round: ticket for ticket in loaded}
        self.open = {round: ticket for round, ticket in tickets.items() if not ticket.closed}
        self.queue.clear()
        self.queue.update({round: tickets[round] for round in state["waiting"]})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.set_extra_state(map_tensors(lambda value: value.to(fn(value).device), self.get_extra_state()))
        return self


def _as_plain(ticket: Ticket) -> dict[str, Any]:
    def members(value: Any) -> dict[str, Any]:
        return {each.name: getattr(value, each.name) for each in fields(value)}

    decision = members(ticket.decision) | {"_lottery": ticket.decision.propensities}
    return members(ticket) | {"decision": decision}
