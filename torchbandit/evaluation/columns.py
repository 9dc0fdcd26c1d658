"""The columns of a trial that are no features: weights, propensities, a policy, and what describes the arm."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchbandit.data.column import Column, column_name
from torchbandit.data.features import repeats
from torchbandit.data.headings import PERIOD
from torchbandit.data.inference import left_out_by_name
from torchbandit.data.log import propensities_among
from torchbandit.data.numbers import looks_numeric, to_numbers
from torchbandit.data.roles import Roles
from torchbandit.errors import InputError
from torchbandit.evaluation import propensities
from torchbandit.evaluation.design import FEWEST_UNITS
from torchbandit.evaluation.labels import ArmFinder
from torchbandit.evaluation.units import DECLARED

_WEIGHT = r"(sample|sampling|row|survey|case)_(weights?|wt)|[pf]weight"
_PERHAPS_A_WEIGHT = r"weights?|wt|wgt|counts?|n|freq"
_OF_THE_ANSWER = r"(output|completion|response|total)_tokens|(latency|response_time)(_(ms|s|sec|seconds))?"
_OF_A_CUSTOMER = r"churn|buy|purchas|conver|click|respon|default|fraud|risk"
_PERHAPS_A_PROPENSITY = (
    rf"(?!.*({_OF_A_CUSTOMER}))(.*(prob|propens|chance|likelihood).*|(p|ps|pi|e|pr|ipw|iptw|ips|importance)(_.*)?)"
)
_FEW = 32  # distinct values


class TrialColumns:
    """A log's columns, from which those that are no features are taken one by one."""

    def __init__(self, plays: Roles, played: np.ndarray) -> None:
        self.plays, self.played, self.features = plays, played, plays.features
        self.notes: list[str] = []
        self.declared = {name: column for name, column in plays.columns.items() if name == "round"}

    @property
    def rest(self) -> Roles:
        taken = self.plays.features.keys() - self.features.keys()
        return replace(self.plays, columns={name: c for name, c in self.plays.columns.items() if name not in taken})

    def beside_the_play(self) -> dict[str, Column]:
        """Those that may say who and when. To ignore a customer's id does not make their visits independent."""
        columns = self.features | self.plays.ignored
        return self.declared | {name: each for name, each in columns.items() if not self._is_an_attribute(name, each)}

    def take_weights(self) -> np.ndarray:
        """[rows], how many rounds each stands for."""
        name = "weight" if "weight" in self.plays.named else self._only(self._called(_WEIGHT), "weight")
        for other in [] if name else self._called(_PERHAPS_A_WEIGHT):
            if _could_be_weights(column := self.features[other]):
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

    def take_propensities(self, weights: np.ndarray, randomised: bool) -> tuple[Column, np.ndarray] | None:
        """The column and its chances [rows]. Under a heading such as `p`, only if the arms bear them out."""
        called = propensities_among(self.features)
        is_named = "propensity" in [*self.plays.named, *called]
        name = "propensity" if is_named else self._only(called, "propensity")
        for other in sorted(set(called) - {str(name)}):
            self._take(other, "left out, a logged propensity by its name")
        chances = propensities.written(self.features[name]) if name else None
        for other in [] if name else self._called(_PERHAPS_A_PROPENSITY):
            found = propensities.recognised(self.features[other], self.played, weights)
            if found is not None and not (randomised and len(np.unique(found)) > _FEW):  # a score may fit by luck
                name, chances = other, found
        if not name or chances is None:
            return None
        if randomised:
            raise InputError(
                f"{self.features[name]} has propensities, so leave out randomised. Or list it under ignore or numbers"
            )
        return self._take(name, "the propensities"), chances

    def take_unit(self) -> None:
        if "unit" in self.plays.named:
            column = self.declared[DECLARED] = self._take("unit", "which rows belong together")
            if (count := len(column.distinct[1])) < FEWEST_UNITS:
                raise InputError(f"{column} has {count} units, and no estimate is made from under {FEWEST_UNITS}")

    def drop_outcomes(self) -> None:
        for name in self._called(_OF_THE_ANSWER):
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
        if not differs or len(self.played) < 4 * len(first_rows) or re.fullmatch(PERIOD, name):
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
        return [
            name for name in self.features if re.fullmatch(pattern, name) and not self.features[name].is_overruled(name)
        ]

    def _only(self, found: list[str], role: str) -> str | None:
        if len(found) > 1:
            raise InputError(f"{self.plays.source} has {found}; say which is the {role} with the option columns")
        return found[0] if found else None

    def _take(self, name: str, use: str) -> Column:
        self.notes.append(f"{column_name(self.features[name].heading)}: {use}")
        return self.features.pop(name)


def _could_be_weights(column: Column) -> bool:
    """A patient's weight has many values in a narrow band, and a survey's weights spread wider."""
    values = to_numbers(column) if looks_numeric(column) else np.zeros(1)
    is_measured = len(np.unique(values)) > _FEW and values.min() > 1 and values.std() < values.mean() / 3
    return bool(0 <= values.min() < values.max() and not is_measured)
