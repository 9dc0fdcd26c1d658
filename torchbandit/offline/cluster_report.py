"""The clusters of a log, as tables and as text."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbandit.offline.differences import LEVEL
from torchbandit.terminal import printable

_SURE = 0.9  # below this, an arm is printed with the probability of its cluster


@dataclass(frozen=True, eq=False)
class ClusterReport:
    """What `cluster_log` found. Printing it gives the text of `torchbandit cluster`.

    Attributes:
        arms: a row per arm, with its `cluster` (from 0, largest first; -1 is unassigned), the `probability`
            of that cluster, its `plays` and its `mean_reward`. Only rows with no number missing count.
        coefficients: a row per `cluster`, `outcome` and `feature`, with the `estimate` and `standard_error` in
            the log's own units. NaN is what the cluster's plays cannot tell.
        uneven: for each cluster, the outcomes in whose level or slopes its arms still differ.
        baselines: the features held at 0, since the others imply them.
        notes: what was done with each column of the log.
        p_value: of the hypothesis that all of the log's arms are alike. It errs on the high side.
        fixed_effects: whether each arm has a level of its own, so that all of the above concerns slopes alone.
    """

    arms: pd.DataFrame
    coefficients: pd.DataFrame
    uneven: list[list[str]]
    baselines: list[str]
    notes: list[str]
    p_value: float = math.nan
    fixed_effects: bool = False

    def __str__(self) -> str:
        arms, clusters = self.arms[self.arms.plays > 0], self.arms.cluster.max() + 1
        heading = (
            f"{_count(len(arms), 'arm')} in {_count(clusters, 'cluster')}, from {_count(arms.plays.sum(), 'play')}."
        )
        sections = [f"{heading}\n{_wrap(self._verdict())}".rstrip()]
        for cluster, rows in self.coefficients.groupby("cluster"):
            sections.append(f"{_members(f'Cluster {cluster}', arms[arms.cluster == cluster], arms)}\n\n{_table(rows)}")
            if uneven := ", ".join(map(printable, self.uneven[cluster])):
                caveat = f"These arms still differ in {uneven} (p < {LEVEL}), so the table is only their average."
                sections.append(_wrap(caveat, "  "))
        if (arms.cluster < 0).any():
            sections.append(_members("In no cluster", arms[arms.cluster < 0], arms))
        if len(absent := self.arms.index.difference(arms.index, sort=False)):
            sections.append(
                f"With no complete row: {_count(len(absent), 'arm')}\n{_wrap(', '.join(map(printable, absent)), '  ')}"
            )
        return "\n\n".join([*sections, _wrap(self._legend())])

    def _verdict(self) -> str:
        """What the test of all arms adds to the count of clusters."""
        labels, what = (
            self.arms.cluster[self.arms.plays > 0],
            "these arms' slopes" if self.fixed_effects else "these arms",
        )
        if len(labels) == 1 or labels.max() < 0:
            return ""
        if (labels == 0).all() and self.uneven[0]:
            has_slopes = not self.fixed_effects and self.coefficients.feature.nunique() > 1
            hint = " Fixed effects would look for groups in their slopes alone." * has_slopes
            return f"{what.capitalize()} differ, but no distinct groups were found among them.{hint}"
        if (labels == 0).all():
            return (
                f"The log does not separate {what} into groups. That does not show that they are the same: "
                f"differences can be too small to find at a median of {_count(round(self.arms.plays.median()), 'play')}"
                " an arm, or in a short panel too like slow noise."
            )
        if self.p_value >= LEVEL and not any(self.uneven):
            return (
                f"A test of all arms together does not confirm that {what} differ (p > {LEVEL}). If the clusters "
                "were chosen on this log they may be chance, however far apart their tables look."
            )
        return ""

    def _legend(self) -> str:
        legend = (
            "A cell is the change in an outcome per unit of a feature, +/- its standard error; ? is what the plays "
            "cannot tell. The errors take the clusters as given."
        )
        if self.fixed_effects:
            legend += " Each arm has a level of its own, so arms with different mean rewards can share a cluster."
        if self.baselines:
            why = "baselines, duplicates or constants of an arm" if self.fixed_effects else "baselines or duplicates"
            legend += f" Held at 0, as {why}: {', '.join(map(printable, self.baselines))}."
        return legend


def _members(title: str, arms: pd.DataFrame, everyone: pd.DataFrame) -> str:
    names = [
        printable(name) + (f" ({probability:.0%})" if 0 < probability < _SURE else "")
        for name, probability in arms.probability.items()
    ]
    mean = _number(np.average(arms.mean_reward, weights=arms.plays), everyone.mean_reward.std() / 10, 3)
    heading = f"{title}: {_count(len(arms), 'arm')}, {_count(arms.plays.sum(), 'play')}, mean reward {mean}"
    return f"{heading}\n{_wrap(', '.join(names), '  ')}"


def _table(rows: pd.DataFrame) -> str:
    cells = [
        "?" if np.isnan(estimate) else f"{_number(estimate, error, 4)} +/- {'?' if np.isnan(error) else f'{error:.2g}'}"
        for estimate, error in zip(rows.estimate, rows.standard_error, strict=True)
    ]
    outcomes = list(map(printable, rows.outcome.unique()))
    table = pd.DataFrame(np.reshape(cells, (len(outcomes), -1)).T, columns=outcomes)
    table.index = list(map(printable, rows.feature[: len(table)]))
    return textwrap.indent(table.to_string(), "  ")


def _number(value: float, precision: float, digits: int) -> str:
    """With more than `digits` digits if `precision` needs them: 10,000.1 and 10,000.2 must not both read 1e+04."""
    if abs(value) < 1e-9 * precision:
        return "0"
    if abs(value) > precision > 0:
        digits = max(digits, min(math.floor(math.log10(abs(value))) - math.floor(math.log10(precision)) + 1, 12))
    return f"{value:.{digits}g}"


def _count(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * int(count != 1)}"


def _wrap(text: str, indent: str = "") -> str:
    return textwrap.indent(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False), indent)
