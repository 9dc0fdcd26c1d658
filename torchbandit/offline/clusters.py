"""Which of a log's arms behave alike."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from torchbandit import clusterers
from torchbandit.core import registry
from torchbandit.data import Log
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.offline.cluster_report import ClusterReport
from torchbandit.offline.differences import LEVEL
from torchbandit.offline.division import Division
from torchbandit.offline.panel import complete_rows, in_time
from torchbandit.offline.regression import independent_columns, regress, within
from torchbandit.samples import as_log, summarise


def cluster_log(
    log: Log | Source, clusterer: clusterers.Clusterer | None = None, *, fixed_effects: bool = False, **reading: Any
) -> ClusterReport:
    """Group a log's arms by how their rewards and costs depend on the features, and fit each group.

    Rows with a number missing are left out. Noise may persist from one play of an arm to its next, in the order of
    the `round` column, or of a date or a year, or else of the rows.

    Args:
        log: a path, a DataFrame, or what `read_log` returned with `scaling="linear"`. It needs no costs.
        clusterer: one whose labels are reported as they are. By default arms are divided only where a test finds
            that they differ, which also decides the number of clusters.
        fixed_effects: give each arm a level of its own in every outcome, and cluster on slopes alone.
        reading: `columns`, `ignore` or `options`, as for `read_log`.
    """
    if not isinstance(clusterer, clusterers.Clusterer | None):
        raise InputError(f"clusterer must be an instance of a subclass of Clusterer, got {clusterer!r}")
    if not isinstance(fixed_effects, bool | np.bool_):
        raise InputError(f"fixed_effects must be true or false, got {fixed_effects!r}")
    log = as_log(log, reading, scaling="linear")
    complete, is_flag, notes = complete_rows(log)
    order, timing, clock = in_time(log, complete)
    log = replace(log, played=log.played[order], contexts=log.contexts[order], outcomes=log.outcomes[order])
    kept = independent_columns(log.contexts, log.played if fixed_effects else None)
    if not kept.any():
        raise InputError("fixed effects leave nothing to cluster on: no feature varies among the plays of an arm")
    to_user_units = log.encoder.in_user_units(np.eye(len(kept))).T[np.ix_(kept, kept)]

    present, played = np.unique(log.played, return_inverse=True)
    division = Division(log.contexts[:, 1:][:, kept[1:]], log.outcomes, played, timing, fixed_effects)
    if clusterer is None:
        labels, probabilities = division.clusters()
    else:
        labels, probabilities = (
            each[present] for each in _ask(clusterer, log, kept if fixed_effects else ~is_flag, fixed_effects)
        )
    labels = _largest_first(labels)

    features, outcomes = np.array(log.encoder.names), ["reward", *(f"cost_{name}" for name in log.resources)]
    records, uneven = [], []
    for cluster in range(labels.max() + 1):
        rows = labels[played] == cluster
        contexts = log.contexts[np.ix_(rows, kept)]
        fit = regress(contexts, log.outcomes[rows], to_user_units, played[rows], timing.of(rows), bool(fixed_effects))
        uneven.append(list(compress(outcomes, division.p_values(np.flatnonzero(labels == cluster)) < LEVEL)))
        records += [
            (cluster, outcome, feature, fit.estimates[i, j], fit.errors[i, j])
            for j, outcome in enumerate(outcomes)
            for i, feature in enumerate(features[kept].tolist())
        ]
    return ClusterReport(
        arms=_arms(log, labels, probabilities),
        coefficients=pd.DataFrame(records, columns=["cluster", "outcome", "feature", "estimate", "standard_error"]),
        uneven=uneven,
        baselines=features[1:][~(kept | is_flag)[1:]].tolist(),
        notes=[*notes, f"each arm's plays are taken in the order of {clock}"],
        p_value=float(division.p_values(np.arange(len(labels))).min()),
        fixed_effects=bool(fixed_effects),
    )


def _arms(log: Log, labels: np.ndarray, probabilities: np.ndarray) -> pd.DataFrame:
    """The report's table of arms. `labels` and `probabilities` are of those that have plays."""
    present, played, plays = np.unique(log.played, return_inverse=True, return_counts=True)
    totals = np.bincount(played, log.outcomes[:, 0])
    totals[np.abs(totals) < 1e-13 * np.bincount(played, np.abs(log.outcomes[:, 0]))] = 0  # only rounding
    arms = pd.DataFrame(
        {"cluster": -1, "probability": 0.0, "plays": 0, "mean_reward": np.nan}, pd.Index(log.arms, name="arm")
    )
    arms.iloc[present] = np.column_stack([labels, probabilities, plays, totals / plays])
    return arms


def _ask(
    clusterer: clusterers.Clusterer, log: Log, kept: np.ndarray, fixed_effects: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The label that `clusterer` gives each arm, and its probability: both [arms]."""
    contexts, outcomes = log.contexts[:, kept], log.outcomes
    if fixed_effects:
        contexts, outcomes = within(contexts, log.played), within(outcomes, log.played)
    elif registry.is_shipped(type(clusterer)):  # a user's own may read the outcomes' levels
        outcomes = outcomes - outcomes.mean(0)
    clustering = clusterer(summarise(log.played, contexts, outcomes, len(log.arms)))
    return clustering.labels[0].numpy(), clustering.memberships[0].amax(-1).numpy()


def _largest_first(labels: np.ndarray) -> np.ndarray:
    order = pd.Series(labels[labels >= 0]).value_counts(sort=False).sort_values(ascending=False, kind="stable")
    return order.index.get_indexer(labels)
