"""Which of a log's arms behave alike."""

import textwrap
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from torchbandit import clusterers
from torchbandit.data import Log
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.live.logs import as_log, summarise
from torchbandit.offline.regression import differ_by_arm, independent_columns, regress

_LEVEL = 0.001  # of the test that a cluster's arms are alike
_SURE = 0.9  # below this, an arm is printed with the probability of its cluster


@dataclass(frozen=True, eq=False)
class ClusterReport:
    """What `cluster_log` found. Printing it gives the text of `torchbandit cluster`.

    Attributes:
        arms: a row per arm, with its `cluster` (from 0, largest first; -1 is unassigned), the `probability`
            of that cluster, its `plays` and its `mean_reward`.
        coefficients: a row per `cluster`, `outcome` and `feature`, with the `estimate` and `standard_error` in
            the log's own units. NaN is what the cluster's plays cannot tell.
        uneven: for each cluster, the outcomes whose level still differs between its arms.
        baselines: the features held at 0, since the others imply them.
        notes: what was done with each column of the log.
    """

    arms: pd.DataFrame
    coefficients: pd.DataFrame
    uneven: list[list[str]]
    baselines: list[str]
    notes: list[str]

    def __str__(self) -> str:
        arms, clusters = self.arms, self.arms.cluster.max() + 1
        sections = [
            f"{_count(len(arms), 'arm')} in {_count(clusters, 'cluster')}, from {_count(arms.plays.sum(), 'play')}."
        ]
        if clusters == 1 and (arms.cluster == 0).sum() > 1:
            sections[0] += "\n" + _wrap(
                "The log does not separate these arms into groups. That does not show that they are the same: "
                f"differences can be too small, or too gradual, to find at a median of {arms.plays.median():,.0f} "
                "plays an arm."
            )
        for cluster, rows in self.coefficients.groupby("cluster"):
            sections.append(f"{_members(f'Cluster {cluster}', arms[arms.cluster == cluster])}\n\n{_table(rows)}")
            if uneven := ", ".join(map(_printable, self.uneven[cluster])):
                caveat = f"These arms still differ in {uneven} (p < {_LEVEL}), so the table is only their average."
                sections.append(_wrap(caveat, "  "))
        if (arms.cluster < 0).any():
            sections.append(_members("In no cluster", arms[arms.cluster < 0]))
        legend = (
            "A cell is the change in an outcome per unit of a feature, +/- its standard error; ? is what the plays "
            "cannot tell. The errors take the clusters as given."
        )
        if self.baselines:
            legend += f" Held at 0, as baselines or duplicates: {', '.join(map(_printable, self.baselines))}."
        return "\n\n".join([*sections, _wrap(legend)])


def cluster_log(log: Log | Source, clusterer: clusterers.Clusterer | None = None, **reading: Any) -> ClusterReport:
    """Group a log's arms by how their rewards and costs depend on the features, and fit each group.

    Args:
        log: a path, a DataFrame, or what `read_log` returned with `scaling="linear"`. It needs no costs.
        clusterer: by default a Gaussian mixture, which finds the number of clusters.
        reading: `columns`, `ignore` or `options`, as for `read_log`.
    """
    if not isinstance(clusterer, clusterers.Clusterer | None):
        raise InputError(f"clusterer must be an instance of a subclass of Clusterer, got {clusterer!r}")
    log = as_log(log, reading, scaling="linear")
    kept = independent_columns(log.contexts)
    to_user_units = log.encoder.in_user_units(np.eye(len(kept))).T[np.ix_(kept, kept)]

    statistics = summarise(log.played, log.contexts, log.outcomes, len(log.arms))
    clustering = (clusterers.GaussianMixture() if clusterer is None else clusterer)(statistics)
    labels, plays = _largest_first(clustering.labels[0].numpy()), np.bincount(log.played)
    arms = {
        "cluster": labels,
        "probability": clustering.memberships[0].amax(-1).numpy(),
        "plays": plays,
        "mean_reward": np.bincount(log.played, log.outcomes[:, 0]) / plays,
    }

    features, outcomes = np.array(log.encoder.names), ["reward", *(f"cost_{name}" for name in log.resources)]
    records, uneven = [], []
    for cluster in range(labels.max() + 1):
        rows = labels[log.played] == cluster
        fit = regress(log.contexts[np.ix_(rows, kept)], log.outcomes[rows], to_user_units)
        uneven.append(list(compress(outcomes, differ_by_arm(fit.residuals, log.played[rows], _LEVEL))))
        records += [
            (cluster, outcome, feature, fit.estimates[i, j], fit.errors[i, j])
            for j, outcome in enumerate(outcomes)
            for i, feature in enumerate(features[kept].tolist())
        ]
    return ClusterReport(
        arms=pd.DataFrame(arms, pd.Index(log.arms, name="arm")),
        coefficients=pd.DataFrame(records, columns=["cluster", "outcome", "feature", "estimate", "standard_error"]),
        uneven=uneven,
        baselines=features[~kept].tolist(),
        notes=log.notes,
    )


def _largest_first(labels: np.ndarray) -> np.ndarray:
    order = pd.Series(labels[labels >= 0]).value_counts(sort=False).sort_values(ascending=False, kind="stable")
    return order.index.get_indexer(labels)


def _members(title: str, arms: pd.DataFrame) -> str:
    names = [
        _printable(name) + (f" ({probability:.0%})" if 0 < probability < _SURE else "")
        for name, probability in arms.probability.items()
    ]
    mean = np.average(arms.mean_reward, weights=arms.plays)
    heading = f"{title}: {_count(len(arms), 'arm')}, {_count(arms.plays.sum(), 'play')}, mean reward {mean:.3g}"
    return f"{heading}\n{_wrap(', '.join(names), '  ')}"


def _table(rows: pd.DataFrame) -> str:
    cells = [
        "?" if np.isnan(estimate) else f"{estimate:.4g} +/- {'?' if np.isnan(error) else f'{error:.2g}'}"
        for estimate, error in zip(rows.estimate, rows.standard_error, strict=True)
    ]
    outcomes = list(map(_printable, rows.outcome.unique()))
    table = pd.DataFrame(np.reshape(cells, (len(outcomes), -1)).T, columns=outcomes)
    table.index = list(map(_printable, rows.feature[: len(table)]))
    return textwrap.indent(table.to_string(), "  ")


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _count(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * int(count != 1)}"


def _wrap(text: str, indent: str = "") -> str:
    return textwrap.indent(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False), indent)
