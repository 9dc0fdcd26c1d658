"""Which rows of a log belong together, as the visits of one customer do."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.data.column import Column
from torchbandit.data.headings import ID
from torchbandit.evaluation.design import Design
from torchbandit.evaluation.times import Time

_FEWEST_IDS, _FEWEST_DRAWS, _FEWEST_DRAWS_IN_A_TRIAL = 20, 8, 4
_LARGEST = 0.25  # of the rows: a commoner id is a stand-in for none, such as 0 or "guest"
_STICKY, _ONE_ARM = 0.5, 0.1  # of the changes of arm that independent draws would make
_FEWEST_CHANGES = 10  # that must be missing before a column is taken for the unit of the draw
_NOTICEABLE = 1.05  # a design effect


def find_units(
    design: Design,
    columns: Mapping[str, Column],
    unread: Collection[str],
    times: list[Time],
    played: np.ndarray,
    rewards: np.ndarray,
    changing: float,
    randomised: bool,
) -> tuple[Design, str | None]:
    """The design with the units that widen an interval most, and what their rows have in common.

    Args:
        unread: the columns that the encoder left out by itself. Text among them is an id, whatever its name.
        changing: the chance that two independent draws give different arms.
    """
    fewest = max(_FEWEST_DRAWS_IN_A_TRIAL if randomised else _FEWEST_DRAWS, 2 * (played.max() + 1))
    candidates: dict[str, Design] = {}
    for name, column in sorted(columns.items(), key=lambda item: not re.fullmatch(ID, item[0])):  # an id wins a tie
        codes = replace(column).distinct[0]  # a copy, so that the codes of every column are not kept
        if min(fewest, _FEWEST_IDS) <= (count := codes.max() + 1) < len(codes) - column.cells.null_count:
            changes, expected = _changes(codes, played, changing)
            is_an_id = re.fullmatch(ID, name) or (name in unread and column.is_text)
            if not (count >= fewest and expected >= _FEWEST_CHANGES and changes < _ONE_ARM * expected):
                if not is_an_id or count < _FEWEST_IDS or column.is_overruled(name):
                    continue
                codes = np.where(np.bincount(codes + 1)[codes + 1] > _LARGEST * len(codes), -1, codes)
            units = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
            sticky = changes < _STICKY * expected
            candidates[f"the same {column.heading!r}"] = replace(design, units=units, sticky=sticky)
    if not any(each.sticky for each in candidates.values()):
        for runs in _runs(times, played, changing):
            candidates["one unbroken run of an arm"] = replace(design, units=runs, sticky=True)

    def design_effect(name: str) -> float:
        pairs = [(candidates[name].clustered_variance(each), design.clustered_variance(each)) for each in samples]
        return float(np.prod([max(clustered / (alone or 1), 1) for clustered, alone in pairs]))

    samples = rewards, 1.0 * (played == np.bincount(played).argmax())
    best = max(candidates, key=design_effect, default=None)
    return (candidates[best], best) if best and design_effect(best) > _NOTICEABLE else (design, None)


def _changes(codes: np.ndarray, played: np.ndarray, changing: float) -> tuple[float, float]:
    """How many rows differ in arm from a random other row with their code, and how many would by independent draws."""
    codes, played = codes[codes >= 0], played[codes >= 0]
    cells = pd.factorize(codes * (played.max() + 1) + played)[0]
    others, alike = np.bincount(codes)[codes] - 1, np.bincount(cells)[cells] - 1
    has_arms = played.min() < played.max()  # a coupon's code, say, is there for one arm alone
    return float(((others - alike) / others.clip(min=1)).sum()), changing * np.count_nonzero(others) * has_arms


def _runs(times: list[Time], played: np.ndarray, changing: float) -> Iterator[np.ndarray]:
    """Each row's run [rows], if the arms took turns in time, as in a switchback trial."""
    for time in times[:1]:
        order, runs = time.order, np.empty(len(played), int)
        runs[order] = np.cumsum(np.diff(played[order], prepend=played[order[0]]) != 0)
        enough = runs.max() >= max(_FEWEST_DRAWS if time.column else _FEWEST_IDS, 2 * played.max())  # or it is sorted
        if enough and runs.max() < _ONE_ARM * changing * len(runs) and np.bincount(runs).max() <= 0.4 * len(runs):
            yield runs
