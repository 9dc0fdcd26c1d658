"""Who gets which arm: a few groups of rows, found by a shallow tree on the learned policy's decisions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.encoder import single_features
from torchbandit.data.features import Number
from torchbandit.evaluation.epochs import counts_by_arm

NO_PLAY = "no play"
_ROWS, _CUTS, _DEPTH = 20_000, 40, 2
_SMALLEST, _LEAST_GAIN = 0.03, 0.03  # shares of all the rows, and of all their Gini impurity


def segments(log: Log, decisions: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
    """A row for each group, and in it each arm's share of all the `rows`. `decisions` is [all rows]."""
    rows = rows[:_ROWS]
    used, arms = np.unique(decisions[rows], return_inverse=True)
    features = list(single_features(log.encoder))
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
    names = [*(repr(arm) if arm == NO_PLAY else arm for arm in log.arms), NO_PLAY]
    counts.columns = pd.Index([names[arm] for arm in used])
    return counts / len(rows)


def _best_cut(values: np.ndarray, arms: np.ndarray, smallest: float) -> tuple[float, float]:
    """The fall in impurity, and the largest value below the cut."""
    cuts = np.unique(np.quantile(values, np.arange(_CUTS) / _CUTS, method="lower"))
    table = counts_by_arm(cuts.searchsorted(values), arms, np.ones(len(arms)))
    below, whole = table.cumsum(0)[: len(cuts)], table.sum(0)
    gains = _purity(below) + _purity(whole - below) - _purity(whole)
    gains[np.minimum(below.sum(1), len(values) - below.sum(1)) < smallest] = 0
    return float(gains.max()), float(cuts[gains.argmax()])


def _purity(counts: np.ndarray) -> np.ndarray:
    """[..., arms] -> [...], the rows less their Gini impurity."""
    return np.square(counts).sum(-1) / counts.sum(-1).clip(min=1)


def _in_words(log: Log, path: list[tuple[int, float, bool]]) -> str:
    parts, clauses = single_features(log.encoder), []
    for feature in dict.fromkeys(feature for feature, _, _ in path):
        cuts = {above: cut for own, cut, above in path if own == feature}  # of two on one side, the later is tighter
        if isinstance(part := parts[feature], Number) and (name := log.encoder.names[feature]) == part.column:
            bounds = [_bound(part, cuts[above], above) for above in sorted(cuts, reverse=True)]
            clauses.append(f"{name} is {' and '.join(bounds)}")
        else:
            level = log.encoder.names[feature].removeprefix(part.column).removeprefix("=").removeprefix(" is ")
            clauses.append(f"{part.column} is {'not ' * (False in cuts)}{level}")
    return " and ".join(clauses)


def _bound(part: Number, cut: float, above: bool) -> str:
    if part.knots == [0, 1] and not cut:
        return "yes" if above else "no"
    value, middle = np.interp(cut, part.heights, part.knots), np.ptp(np.interp([0.1, 0.9], part.heights, part.knots))
    places = max(2 - int(np.floor(np.log10(middle))), 0)
    return f"{'above' if above else 'at most'} {np.format_float_positional(value, places, trim='-')}"
