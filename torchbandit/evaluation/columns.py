"""The columns of a trial that are no features: weights, propensities, a policy, and what describes the arm."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchbandit.data.column import Column, column_name
from torchbandit.data.features import repeats
from torchbandit.data.headings import PROPENSITY
from torchbandit.data.inference import left_out_by_name
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.roles import Roles
from torchbandit.errors import InputError
from torchbandit.evaluation import propensities
from torchbandit.evaluation.labels import ArmFinder
from torchbandit.evaluation.times import OF_THE_PLAY

_WEIGHT = r"(sample|sampling|row|survey|case)_(weights?|wt)|[pf]weight"
_PERHAPS_A_WEIGHT = r"weights?|wt|wgt|counts?|n"
_OF_THE_ANSWER = r"(output|completion|response|total)_tokens|(latency|response_time)(_(ms|s|sec|seconds))?"
_PERHAPS_A_PROPENSITY = r".*(prob|propens|chance|likelihood).*|(p|ps|pi|e|pr)(_.*)?"


class TrialColumns:
    """A log's columns, from which those that are no features are taken one by one."""

    def __init__(self, plays: Roles, played: np.ndarray) -> None:
        self.plays, self.played, self.features = plays, played, plays.features
        self.notes: list[str] = []

    @property
    def rest(self) -> Roles:
        taken = self.plays.features.keys() - self.features.keys()
        return replace(self.plays, columns={name: c for name, c in self.plays.columns.items() if name not in taken})

    def beside_the_play(self) -> dict[str, Column]:
        """Those that may say who and when. To ignore a customer's id does not make their visits independent."""
        columns = self.plays.ignored | self.plays.columns
        kept = [*{"round"} & columns.keys(), *self.features, *self.plays.ignored]
        return {name: columns[name] for name in kept if not self._is_an_attribute(name, columns[name])}

    def take_weights(self) -> np.ndarray:
        """[rows], how many rounds each stands for."""
        name = "weight" if "weight" in self.plays.named else self._only(_WEIGHT, "weight")
        for other in [] if name else self._called(_PERHAPS_A_WEIGHT):
            if _could_be_weights(column := self.features[other]) and not column.is_overruled(other):
                raise InputError(
                    f"{column}: if it says how many rounds each row stands for, name it with the option columns, as "
                    f"in weight={column.heading}. If it is a feature, list it under numbers"
                )
        if not name:
            return np.ones(self.plays.rows)
        weights = to_numbers(column := self._take(name, "how many rounds each row stands for").filled())
        column.refuse(~(weights >= 0), "is no weight, which is a number from 0 up")
        column.refuse(np.bincount(self.played, weights)[self.played] == 0, "is the weight in every row of this arm")
        return weights

    def take_policy(self, heading: str, arms: list[str]) -> np.ndarray:
        if (column := self.plays.columns.get(name := column_name(heading))) is None:
            raise InputError(f"policy names {heading!r}, but {self.plays.source} has {list(self.plays.columns)!r:.400}")
        if name in self.features:
            self._take(name, "the arms of the policy to evaluate")
        codes, names = column.labels()
        proposed = np.array([*map(ArmFinder(arms).position, names), -1])[codes]
        why = "is an arm that the log never played; leave the cell empty for no arm"
        column.refuse((codes >= 0) & (proposed < 0), why)
        return proposed

    def take_propensities(self, weights: np.ndarray, randomised: bool) -> Column | None:
        """Under a heading such as `p` or `churn_probability`, only if the arms bear it out."""
        name = "propensity" if "propensity" in self.features else self._only(PROPENSITY, "propensity")
        if name and randomised:
            raise InputError(
                f"{self.features[name]} has propensities, so leave out randomised, or list it under ignore"
            )
        for other in [] if name or randomised else self._called(_PERHAPS_A_PROPENSITY):
            column, is_of_something = self.features[other], "_" in other
            if not column.is_overruled(other) and propensities.fit(column, self.played, weights, is_of_something):
                name = other
        return self._take(name, "the propensities") if name else None

    def drop_outcomes(self) -> None:
        for name in self._called(_OF_THE_ANSWER):
            if not self.features[name].is_overruled(name):
                self._take(name, "left out, an outcome by its name; list it under numbers if it is known before a play")

    def drop_attributes(self, drawn: bool) -> None:
        """A column with one value for each arm gives the logged arm away. It cannot have decided a `drawn` arm."""
        for name, column in list(self.features.items()):
            if self._is_an_attribute(name, column):
                if not drawn and not left_out_by_name(name):
                    raise InputError(
                        f"{column}: each arm has one value. If it describes the arm, list it under ignore. "
                        "If it decided the arm, the log never compared arms that differ in it"
                    )
                self._take(name, "left out, since it describes the arm")

    def _is_an_attribute(self, name: str, column: Column) -> bool:
        """Whether its cells differ between arms, and never within one. A week for each arm is still a time."""
        first_rows = self._first_rows
        differs = len(column.cells.take(first_rows).unique()) > 1
        if not differs or len(self.played) < 4 * len(first_rows) or re.fullmatch(OF_THE_PLAY, name):
            return False
        some = np.union1d(first_rows, np.arange(min(len(column), 1000)))  # nearly every column fails on these
        return all(
            repeats(column.take(rows), rows.searchsorted(first_rows[self.played[rows]]))
            for rows in (some, np.arange(len(column)))
        )

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.unique(self.played, return_index=True)[1]

    def _called(self, pattern: str) -> list[str]:
        return [name for name in self.features if re.fullmatch(pattern, name)]

    def _only(self, pattern: str, role: str) -> str | None:
        found = [name for name in self._called(pattern) if not self.features[name].is_overruled(name)]
        if len(found) > 1:
            raise InputError(f"{self.plays.source} has {found}; say which is the {role} with the option columns")
        return found[0] if found else None

    def _take(self, name: str, use: str) -> Column:
        self.notes.append(f"{column_name(self.features[name].heading)}: {use}")
        return self.features.pop(name)


def _could_be_weights(column: Column) -> bool:
    """A measurement, such as a patient's weight, has many values, and 1 is not among the usual ones."""
    if not looks_numeric(column) or column.cells.null_count:
        return False
    values = to_numbers(column)
    is_measured = len(np.unique(values)) > 32 and values.min() > 1
    return bool(0 <= values.min() < values.max() and not is_measured)
