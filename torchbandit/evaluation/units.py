"""Which rows of a log belong together, as the visits of one customer do."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.headings import ID
from torchbandit.evaluation.design import Design
from torchbandit.evaluation.times import Time

_FEWEST_IDS, _FEWEST_DRAWS, _FEWEST_DRAWS_IN_A_TRIAL = 20, 8, 4
_LARGEST = 0.25  # of the rows: a commoner id is a stand-in for none, such as 0 or "guest"
_LONGEST_RUN = 0.4  # of the rows: a longer one is a before or an after
_STICKY, _ONE_ARM = 0.5, 0.1  # of the changes of arm that independent draws would make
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
    played, trusted = log.played, [time for time in times if not time.doubtful]
    design = Design(weights, orders=tuple(time.order for time in trusted), dated=any(time.column for time in trusted))
    shares = np.bincount(played) / len(played)
    changing = 1 - max(float(shares @ shares), 0 if chances is None else chances.mean())  # between independent draws
    fewest = max(_FEWEST_DRAWS_IN_A_TRIAL if randomised else _FEWEST_DRAWS, 2 * len(shares))
    has_a_use = {
        *log.encoder.columns,
        *ignored,
        *(name for name in columns if any(t.column is columns[name] for t in times)),
    }

    candidates: dict[str, Design] = {}
    for name in sorted(columns, key=lambda name: not re.fullmatch(ID, name)):  # an id wins a tie
        column = replace(columns[name])  # a copy, so that the codes of every column are not kept
        is_an_id = (re.fullmatch(ID, name) and name not in log.encoder.columns) or (
            column.is_text and name not in has_a_use
        )
        if found := _units(column.distinct[0], played, changing, fewest, bool(is_an_id)):
            candidates[f"the same {column.heading!r}"] = replace(design, units=found[0], sticky=found[1])
    if trusted and not any(each.sticky for each in candidates.values()):
        runs = _runs(design.orders[0], played, changing, fewest if trusted[0].column else max(fewest, _FEWEST_IDS))
        candidates |= {} if runs is None else {"one unbroken run of an arm": replace(design, units=runs, sticky=True)}

    samples = log.outcomes[:, 0], 1.0 * (played == shares.argmax())
    effects = {
        name: np.prod(
            [max(own.clustered_variance(each) / (design.clustered_variance(each) or 1), 1) for each in samples]
        )
        for name, own in candidates.items()
    }
    if not effects or effects[best := max(effects, key=effects.__getitem__)] <= _NOTICEABLE:
        return design, []
    return candidates[best], [f"Rows with {best} are not taken to be independent."]


def _units(
    codes: np.ndarray, played: np.ndarray, changing: float, fewest: int, is_an_id: bool
) -> tuple[np.ndarray, bool] | None:
    """Each row's unit, and whether units keep their arms. Unless the column is an id, they must nearly always do so."""
    if not min(fewest, _FEWEST_IDS) <= (count := codes.max() + 1) < (codes >= 0).sum():
        return None
    changes, expected = _changes(codes, played, changing)
    if not (count >= fewest and expected >= _FEWEST_CHANGES and changes < _ONE_ARM * expected):
        if not is_an_id or count < _FEWEST_IDS:
            return None
        codes = np.where(np.bincount(codes + 1)[codes + 1] > _LARGEST * len(codes), -1, codes)
        changes, expected = _changes(codes, played, changing)
    return pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0], changes < _STICKY * expected


def _changes(codes: np.ndarray, played: np.ndarray, changing: float) -> tuple[float, float]:
    """How many rows differ in arm from a random other row with their code, and how many would by independent draws."""
    codes, played = codes[codes >= 0], played[codes >= 0]
    cells = pd.factorize(codes * (played.max() + 1) + played)[0]
    others, alike = np.bincount(codes)[codes] - 1, np.bincount(cells)[cells] - 1
    has_arms = played.min() < played.max()  # a coupon's code, say, is there for one arm alone
    return float(((others - alike) / others.clip(min=1)).sum()), changing * np.count_nonzero(others) * has_arms


def _runs(order: np.ndarray, played: np.ndarray, changing: float, fewest: int) -> np.ndarray | None:
    """Each row's run [rows], if the arms took turns along `order` as in a switchback trial, and are not just sorted."""
    runs = np.empty(len(played), int)
    runs[order] = np.cumsum(np.diff(played[order], prepend=played[order[0]]) != 0)
    takes_turns = fewest <= runs.max() + 1 < _ONE_ARM * changing * len(runs)
    return runs if takes_turns and np.bincount(runs).max() <= _LONGEST_RUN * len(runs) else None
