"""Who gets which arm: a few groups of rows, found by a shallow tree on the learned policy's decisions."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.encoder import owners_of, value_at

NO_PLAY = "no play"
_ROWS, _CUTS, _DEPTH = 20_000, 40, 2
_SMALLEST, _LEAST_GAIN = 0.03, 0.03  # shares of all the rows, and of all their Gini impurity


def segments(log: Log, decisions: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
    """A row for each group, with its `share` of the `rows` and each arm's share of it. `decisions` is [all rows]."""
    rows = rows[:_ROWS]
    used, arms = np.unique(decisions[rows], return_inverse=True)
    features = list(owners_of(log.encoder))
    contexts, least = log.contexts[rows][:, features], _LEAST_GAIN * (len(rows) - _purity(np.bincount(arms)))

    def leaves(inside: np.ndarray, path: list[tuple[int, float, bool]]) -> Iterator[tuple[str, np.ndarray]]:
        cuts = [_best_cut(values[inside], arms[inside], _SMALLEST * len(rows)) for values in contexts.T]
        if len(path) == _DEPTH or not cuts or max(cuts)[0] <= max(least, 1):
            yield _in_words(log, path), np.bincount(arms[inside], minlength=len(used))
            return
        best = int(np.argmax([gain for gain, _ in cuts]))
        for above in (True, False):
            side = (contexts[:, best] > cuts[best][1]) == above
            yield from leaves(inside & side, [*path, (features[best], cuts[best][1], above)])

    counts = pd.DataFrame.from_dict(dict(leaves(np.ones(len(rows), bool), [])), "index")
    counts.columns = pd.Index([log.arms[arm] if arm >= 0 else NO_PLAY for arm in used])
    return counts / len(rows)


def _best_cut(values: np.ndarray, arms: np.ndarray, smallest: float) -> tuple[float, float]:
    """The fall in impurity, and the largest value below the cut."""
    cuts = np.unique(np.quantile(values, np.arange(_CUTS) / _CUTS, method="lower"))
    table = np.zeros((len(cuts) + 1, arms.max() + 1))
    np.add.at(table, (cuts.searchsorted(values), arms), 1)
    below, whole = table.cumsum(0)[:-1], table.sum(0)
    gains = _purity(below) + _purity(whole - below) - _purity(whole)
    gains[np.minimum(below.sum(1), len(values) - below.sum(1)) < smallest] = 0
    return float(gains.max()), float(cuts[gains.argmax()])


def _purity(counts: np.ndarray) -> np.ndarray:
    """[..., arms] -> [...], the rows less their Gini impurity."""
    return np.square(counts).sum(-1) / counts.sum(-1).clip(min=1)


def _in_words(log: Log, path: list[tuple[int, float, bool]]) -> str:
    conditions = {}  # of two bounds on the same side of a feature, the later is the tighter
    for feature, cut, above in path:
        name, value = log.encoder.names[feature], value_at(log.encoder, feature, cut)
        if value is None:
            conditions[feature, above] = name.replace("=", " is ", 1).replace(" is ", " is not ", not above)
        else:
            shown = np.format_float_positional(value, max(3, len(f"{abs(value):.0f}")), fractional=False, trim="-")
            conditions[feature, above] = f"{name} is {'above' if above else 'at most'} {shown}"
    return re.sub(r"^(.* is )(.* and )\1", r"\1\2", " and ".join(conditions.values()))  # a range names its column once
