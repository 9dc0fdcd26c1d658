"""The policies that are evaluated. Each turns a model's predictions for some rows into `Choices`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbandit.arguments import listing
from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.evaluation.estimates import Choices
from torchbandit.evaluation.labels import ArmFinder
from torchbandit.evaluation.trial import Trial
from torchbandit.kernels.prices import GOLDEN, dithered


class Batch(NamedTuple):
    """Some rows of a log."""

    rows: np.ndarray  # [n], their numbers
    played: np.ndarray  # [n], the logged arms
    expected: np.ndarray  # [n, arms, outputs]

    def head(self, count: int) -> "Batch":
        return Batch(*(values[:count] for values in self))

    def of_arms(self, arms: np.ndarray) -> np.ndarray:
        """[n] -> [n, outputs], with zeros for the no-op."""
        return self.expected[np.arange(len(arms)), arms] * (arms >= 0)[:, None]

    def choices(self, arms: np.ndarray) -> Choices:
        return Choices(self.of_arms(arms), arms == self.played, arms >= 0)


class Priced(NamedTuple):
    """Plays the allowed arm with the best expected reward less priced cost, if that is as good as playing none."""

    prices: np.ndarray  # [resources]
    allowed: np.ndarray  # bool [arms]
    no_op_score: float
    feasible: bool  # whether any prices kept the budget

    def scores(self, batch: Batch) -> np.ndarray:
        """[n, arms + 1], the no-op's last."""
        scores = batch.expected[..., 0] - np.einsum("nar,r->na", batch.expected[..., 1:], self.prices) * dither(batch)
        scores[:, ~self.allowed] = -np.inf
        return np.column_stack([scores, np.full(len(scores), self.no_op_score)])

    def arms(self, batch: Batch) -> np.ndarray:
        return (self.scores(batch).argmax(1) + 1) % (len(self.allowed) + 1) - 1

    def choices(self, batch: Batch) -> Choices:
        return batch.choices(self.arms(batch))


class Single(NamedTuple):
    """Plays one arm in a random `share` of the rounds, and the `other` arm, or -1 for none, in the rest."""

    arm: int
    share: float
    other: int
    merits: np.ndarray  # [arms], by which the arm was chosen

    def scores(self, batch: Batch) -> np.ndarray:
        """[1, arms + 1], the no-op's last."""
        return np.append(self.merits, -np.inf)[None]

    def choices(self, batch: Batch) -> Choices:
        sides = (batch.choices(np.full(len(batch.rows), arm)) for arm in (self.arm, self.other))
        return Choices(*(self.share * own + (1 - self.share) * other for own, other in zip(*sides, strict=True)))


def dither(batch: Batch) -> np.ndarray:
    """A factor on each row's prices, [n, 1], so that a budget can fall between two arms that tie in many rows."""
    return dithered(batch.rows[:, None] * GOLDEN % 1)


class Given:
    """A user's own policy, from a column of the trial or from a function of a row."""

    def __init__(self, trial: Trial, function: Callable[[dict[str, Any]], Any] | None) -> None:
        from scipy.sparse import csr_array

        if function:
            entries = np.fromiter(_entries(trial, function), dtype="i4,i4,f8")
            rows, arms, chances = (entries[name] for name in ("f0", "f1", "f2"))
        else:
            assert trial.proposed is not None
            rows = np.flatnonzero(trial.proposed >= 0)
            arms, chances = trial.proposed[rows], np.ones(len(rows))
        self.chances = csr_array((chances, (rows, arms)), shape=(len(trial.log.played), len(trial.log.arms)))

    def choices(self, batch: Batch) -> Choices:
        chances = self.chances[batch.rows].toarray()
        agreement = chances[np.arange(len(chances)), batch.played]
        return Choices(np.einsum("na,nao->no", chances, batch.expected), agreement, chances.sum(1))


def _entries(trial: Trial, function: Callable[[dict[str, Any]], Any]) -> Iterator[tuple[int, int, float]]:
    """A row, an arm and its chance."""
    finder = ArmFinder(trial.log.arms)
    for row, features in enumerate(trial.rows()):
        answer, total = function(features), 0.0
        for arm, chance in (
            answer if isinstance(answer, Mapping) else {answer: 1.0} if _is_name(answer) else {}
        ).items():
            if (position := finder.position(arm)) < 0:
                raise InputError(
                    f"the policy gives {arm!r:.80} in row {row}, and the log has {listing(trial.log.arms)}"
                )
            total += (chance := checks.number(f"the policy's chance of {arm!r} in row {row}", chance))
            yield row, position, chance
        if total > 1 + 1e-6:
            raise InputError(f"the policy's chances in row {row} add up to {total:g}, which is above 1")


def _is_name(answer: Any) -> bool:
    if answer is not None and not np.isscalar(answer):
        raise InputError(f"the policy must give an arm, None or a mapping from arms to chances, got {answer!r:.80}")
    return not pd.isna(answer)
