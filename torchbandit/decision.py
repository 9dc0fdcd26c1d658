"""Decisions, and what a learner keeps of them until it has learned from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful
from torchbandit.errors import InputError


@dataclass(frozen=True, eq=False)
class Decision:
    """What `Learner.act` decided for a block of rounds. Read its tensors, and do not write to them.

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


class Plays(NamedTuple):
    """Rounds with their feedback."""

    arms: Tensor  # [runs, rounds]; -1 for a no-op, and for a play whose reward never came
    contexts: Tensor  # [runs, rounds, features]
    outcomes: Tensor  # float64 [runs, rounds, 1 + resources]; zeros for a no-op


class Pending(Stateful):
    """The decisions that wait for feedback, by round, and the feedback that waits to be learned from."""

    def __init__(self) -> None:
        super().__init__()
        self.decisions: dict[int, Decision] = {}
        self.feedback: list[Plays] = []

    def find(self, decision: Decision) -> Decision:
        """The learner's own record of `decision`, which may come from before a save and load."""
        if not isinstance(decision, Decision):
            raise InputError(f"decision must be what act returned, got a {type(decision).__name__}")
        own = self.decisions.get(decision.round)
        if own is None or (own is not decision and not torch.equal(own.arms.cpu(), decision.arms.cpu())):
            raise InputError(
                f"the decision of round {decision.round} is not pending: "
                "it has had its feedback already, or another learner made it"
            )
        return own

    def take_feedback(self) -> Plays:
        """All that waits, as one block."""
        blocks, self.feedback[:] = self.feedback[:], []
        return blocks[0] if len(blocks) == 1 else Plays(*(torch.cat(parts, 1) for parts in zip(*blocks, strict=True)))

    def get_extra_state(self) -> dict[str, Any]:
        decisions = [dict(vars(decision)) for decision in self.decisions.values()]
        return {"decisions": decisions, "feedback": [list(plays) for plays in self.feedback]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.decisions = {fields["round"]: Decision(**fields) for fields in state["decisions"]}
        self.feedback = [Plays(*fields) for fields in state["feedback"]]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(value: Any) -> Any:
            return value.to(fn(value).device) if isinstance(value, Tensor) else value

        self.decisions = {round: Decision(*map(move, vars(old).values())) for round, old in self.decisions.items()}
        self.feedback = [Plays(*map(move, plays)) for plays in self.feedback]
        return self
