"""Which rows of a log belong together, as the visits of one customer do."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.headings import ID
from torchbandit.evaluation.design import FEWEST_UNITS, Design
from torchbandit.evaluation.times import Time, events_of, is_in_runs, separates

DECLARED = "the unit"  # the key of the column that the user has named so. No heading gives a name with a space
_UNIT = f"{DECLARED}|{ID}"
_FEWEST_IDS, _FEWEST_DRAWS, _FEWEST_DRAWS_IN_A_TRIAL = 20, 8, 4
_LARGEST = 0.25  # of the rows: a commoner id is a stand-in for none, such as 0 or "guest"
_LONGEST_RUN = 0.4  # of the rows: a longer one is a before or an after
_STICKY = 0.5  # of the changes of arm that independent draws would make
_ONE_ARM = 0.1  # the same for a feature, which may just sway the draw
_FEWEST_CHANGES = 10  # that must be missing before a column is taken for the unit of the draw
_NOTICEABLE = 1.05  # a design effect


def find_design(
    log: Log,
    weights: np.ndarray,
    columns: Mapping[str, Column],
    ignored: Collection[str],
    times: list[Time],
    chances: np.ndarray | None,
    randomised: bool,
) -> tuple[Design, list[str]]:
    """The design with the units that widen an interval most, and a sentence on them.

    `chances` [rows] are the log's own propensities, if it has any.
    """
    doubtful = [time.column for time in times if time.doubtful]
    columns = {name: column for name, column in columns.items() if column not in doubtful}
    times = [time for time in times if time.is_trusted]
    design = Design(weights, orders=tuple(time.order for time in times), dated=any(time.column for time in times))
    search, samples = (
        _Search(log, chances, randomised),
        (log.outcomes[:, 0], 1.0 * (log.played == np.bincount(log.played).argmax())),
    )
    independent, most = [design.clustered_variance(each) or 1 for each in samples], _NOTICEABLE
    best: tuple[Design, list[str]] = design, []
    for what, units, sticky in search.candidates(columns, ignored, times):
        own = replace(design, units=units, sticky=sticky)
        effect = np.prod(np.divide([own.clustered_variance(each) for each in samples], independent).clip(min=1))
        if effect > most:
            best, most = (own, [f"Rows with {what} are not taken to be independent."]), effect
    return best


class _Search:
    def __init__(self, log: Log, chances: np.ndarray | None, randomised: bool) -> None:
        shares = np.bincount(log.played) / len(log.played)
        self.played, self.features, self.randomised = log.played, log.encoder.columns, randomised
        self.events = events_of(log)
        # The chance that two independent draws differ.
        self.changing = 1 - max(float(shares @ shares), 0 if chances is None else chances.mean())
        self.fewest = max(_FEWEST_DRAWS_IN_A_TRIAL if randomised else _FEWEST_DRAWS, 2 * len(shares))

    def candidates(
        self, columns: Mapping[str, Column], ignored: Collection[str], times: list[Time]
    ) -> Iterator[tuple[str, np.ndarray, bool]]:
        """What a unit's rows have in common, each row's unit, and whether units keep their arms. Ids come first."""
        dates, found = [time.column for time in times if time.column], False
        for name in sorted(columns, key=lambda name: not re.fullmatch(_UNIT, name)):
            column, is_a_feature = columns[name], name in self.features
            codes = replace(column).distinct[0]  # of a copy, so that the codes of every column are not kept
            is_text = column.is_text and name not in ignored
            is_an_id = not is_a_feature and bool(re.fullmatch(_UNIT, name) or is_text)
            fewest = max(self.played.max() + 2, FEWEST_UNITS) if is_an_id and name not in ignored else self.fewest
            same, most = f"the same {column.heading!r}", _ONE_ARM if is_a_feature and not self.randomised else _STICKY
            if codes.max() + 1 == (codes >= 0).sum() or column in dates:  # a steep ramp-up's days nearly keep an arm
                continue
            if name != DECLARED and separates(codes + 1 == np.bincount(codes + 1).argmax(), self.events):
                continue  # only buyers have a value, such as what they bought
            if self._keep_their_arms(codes, fewest, most):
                found = True
                yield same, _numbered(codes), True
            elif dates and self._keep_their_arms(cells := _crossed(codes, times[0].ranks), _FEWEST_IDS, _ONE_ARM):
                yield f"{same} and {dates[0].heading!r}", _numbered(cells), True
            if is_an_id and (codes.max() >= _FEWEST_IDS - 1 or name == DECLARED):
                nobody = (np.bincount(codes + 1)[codes + 1] > _LARGEST * len(codes)) & (name != DECLARED)
                yield same, _numbered(np.where(nobody, -1, codes)), False
        if times and not found and (runs := self._runs(times[0])) is not None:
            yield "one unbroken run of an arm", runs, True

    def _keep_their_arms(self, codes: np.ndarray, fewest: int, most: float) -> bool:
        """Whether rows with one of the `codes` [rows] differ in arm far less often than independent draws would."""
        codes, played = codes[codes >= 0], self.played[codes >= 0]
        if codes.max(initial=0) + 1 < fewest or played.min() == played.max():  # a coupon's code is for one arm alone
            return False
        cells = _crossed(codes, played)
        others, alike = np.bincount(codes)[codes] - 1, np.bincount(cells)[cells] - 1
        changes, expected = ((others - alike) / others.clip(min=1)).sum(), self.changing * np.count_nonzero(others)
        is_usual = np.count_nonzero(others) > _LARGEST * len(self.played)  # and no handful of coincidences
        return bool(is_usual and expected >= _FEWEST_CHANGES and changes < most * expected)

    def _runs(self, time: Time) -> np.ndarray | None:
        """Each row's run [rows], if the arms took turns as in a switchback trial, and the file is not just sorted."""
        order, runs = time.order, np.empty(len(self.played), int)
        runs[order] = np.cumsum(np.diff(self.played[order], prepend=self.played[order[0]]) != 0)
        lengths = np.bincount(runs)
        enough = len(lengths) >= max(self.fewest, 0 if time.column else _FEWEST_DRAWS)
        are_long = is_in_runs(self.played[order]) and len(lengths) < _STICKY * self.changing * len(runs)
        return runs if enough and are_long and lengths.max() <= _LONGEST_RUN * len(runs) else None


def _crossed(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A code for each pair. -1 stays so."""
    return np.where(codes < 0, -1, pd.factorize(codes * (others.max() + 1) + others)[0])


def _numbered(codes: np.ndarray) -> np.ndarray:
    """From 0, with a number of its own for each row whose code is -1."""
    return pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
