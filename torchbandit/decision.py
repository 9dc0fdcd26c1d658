"""Decisions, how they are picked from scores, and the ones that still wait for feedback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchbandit.errors import InputError
from torchbandit.stateful import Stateful
from torchbandit.stream import Stream


@dataclass(frozen=True, eq=False)
class Decision:
    """What `Learner.act` decided for a block of rounds.

    Attributes:
        round: the block's first round, counted from 0. It identifies the decision.
        arms: [runs, rounds]; -1 is the no-op.
        contexts: [runs, rounds, features], of the arms played.
        scores: [runs, rounds, arms], each arm's optimistic reward less its priced consumption.
        prices: [runs, resources], the prices in those scores.
        reserved: [runs, resources], what the ledger holds for the block.
    """

    round: int
    arms: Tensor
    contexts: Tensor
    scores: Tensor
    prices: Tensor
    reserved: Tensor


class Chooser(Stateful):
    """Takes the best arm of each round, breaking ties at random."""

    def __init__(self, stream: Stream) -> None:
        super().__init__()
        self.stream = stream

    def forward(self, scores: Tensor, allowed: Tensor, no_op_score: float, round: int) -> Tensor:
        """`scores` [runs, rounds, arms] and bool `allowed`, broadcast to them -> arms [runs, rounds]."""
        limits = torch.finfo(scores.dtype)
        scores = torch.where(allowed, scores, -torch.inf)
        best = scores.amax(-1, keepdim=True)
        # Equal models can score a rounding error apart.
        tied = scores >= torch.add(best, best.abs().clamp_(max=limits.max), alpha=-16 * limits.eps)
        lots = self.stream.coarse(*scores.shape[1:], start=round)
        arms = lots.mul_(tied).max(-1).indices
        return torch.where(best.squeeze(-1) >= max(no_op_score, limits.min), arms, -1)


class Pending(Stateful):
    """The decisions that hold a reservation, by round."""

    def __init__(self) -> None:
        super().__init__()
        self.decisions: dict[int, Decision] = {}

    def find(self, decision: Decision) -> Decision:
        """The ledger's own record of `decision`, which may come from before a save and load."""
        if not isinstance(decision, Decision):
            raise InputError(f"decision must be what act returned, got a {type(decision).__name__}")
        own = self.decisions.get(decision.round)
        if own is None or (own is not decision and not torch.equal(own.arms.cpu(), decision.arms.cpu())):
            raise InputError(
                f"the decision of round {decision.round} is not pending: "
                "it has had its feedback already, or another learner made it"
            )
        return own

    def get_extra_state(self) -> dict[str, Any]:
        return {"decisions": [dict(vars(decision)) for decision in self.decisions.values()]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.decisions = {fields["round"]: Decision(**fields) for fields in state["decisions"]}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for round, decision in self.decisions.items():
            moved = {name: value.to(fn(value).device) for name, value in vars(decision).items() if name != "round"}
            self.decisions[round] = Decision(round, **moved)
        return self
