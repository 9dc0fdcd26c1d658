"""What the parts learn from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Plays(NamedTuple):
    """Rounds with their outcomes.

    Attributes:
        arms: [runs, rounds]. It is -1 where there is nothing to learn from: for a no-op, and for a play that was
            closed without all of its outcomes.
        contexts: [runs, rounds, features], of the arms played; float32 or float64, as `act` was given them.
        outcomes: float64 [runs, rounds, 1 + resources]: the reward, then each cost. A no-op's are 0.
    """

    arms: Tensor
    contexts: Tensor
    outcomes: Tensor


class Feedback(NamedTuple):
    """All that has been reported since the parts last learned. A round's reward and costs may come at different times.

    Attributes:
        plays: the rounds that have news, with the outcomes known so far and 0 for the others. Only a no-op is -1.
        fresh: bool [rounds, 1 + resources], which of those outcomes are new. Each outcome is new once.
        closed: the rounds that will get no more feedback, or None. Each round is among them once.
        billed: the rounds whose last cost has just been charged, or None. Each round is among them once, and its
            arm is -1 unless all of its outcomes are new.
        apart: whether any round has some new outcomes, but not all.
    """

    plays: Plays
    fresh: Tensor
    closed: Plays | None
    billed: Plays | None
    apart: bool

    @classmethod
    def whole(cls, plays: Plays) -> "Feedback":
        """For rounds whose outcomes all came together."""
        fresh = plays.outcomes.new_ones(plays.outcomes.shape[1:], dtype=torch.bool)
        return cls(plays, fresh, plays, plays, apart=False)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Feedback":
        """The same feedback with `function` applied to its contexts [runs, rounds, features]."""
        groups = {id(plays): plays for plays in (self.plays, self.closed, self.billed) if plays is not None}
        new = {key: plays._replace(contexts=function(plays.contexts)) for key, plays in groups.items()}
        return Feedback(new[id(self.plays)], self.fresh, new.get(id(self.closed)), new.get(id(self.billed)), self.apart)


class Correction(NamedTuple):
    """Rounds that were learned from, with their outcomes as the parts had them and as they should have been.

    Attributes:
        after: its arm is -1 where the play turns out never to have happened.
        known: bool [rounds, 1 + resources], the outcomes that the memory and the estimator have had.
        billed: bool [rounds], the rounds whose costs the pricer has had.
    """

    before: Plays
    after: Plays
    known: Tensor
    billed: Tensor

    @classmethod
    def whole(cls, before: Plays, after: Plays) -> "Correction":
        """For rounds that had had all their outcomes."""
        known = before.outcomes.new_ones(before.outcomes.shape[1:], dtype=torch.bool)
        return cls(before, after, known, known[:, 0])

    def as_feedback(self) -> list[Feedback]:
        """What to take out of a sum, and what to put in."""
        whole = self.known.all(-1)
        apart = bool((self.known.any(-1) & ~whole).any())
        return [
            Feedback(plays, self.known, plays._replace(arms=plays.arms.where(whole, -1)), None, apart)
            for plays in (self.before, self.after)
        ]

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Correction":
        """The same with `function` applied to its contexts [runs, rounds, features]."""
        contexts = function(self.before.contexts)
        before, after = (plays._replace(contexts=contexts) for plays in (self.before, self.after))
        return self._replace(before=before, after=after)
