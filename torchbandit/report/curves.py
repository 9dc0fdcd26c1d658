"""Figures over rounds. Each takes one setting's rows of curves.csv."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from torchbandit.experiments.output.comparison import interval, resources
from torchbandit.experiments.output.metrics import is_own
from torchbandit.report import wording
from torchbandit.report.style import Theme


def regret(curves: pd.DataFrame, theme: Theme) -> Figure:
    """Regret against the cumulative optimum. A learner that spends early dips below 0, and pays later."""
    final = curves[curves["round"] == curves["round"].max()].groupby("learner")["regret"].mean()
    leaders = final.index[final <= final.min() + 0.12 * (final.max() - final.min())]
    zoom = 1 < len(leaders) < len(final)
    figure, axes = _panels(1 + zoom, curves, theme)
    _draw(axes[0], curves, curves["regret"], theme, "regret")
    if zoom:
        rows = curves[curves["learner"].isin(leaders)]
        _draw(axes[1], rows, rows["regret"], theme, "regret")
        axes[0].set_title("all learners")
        axes[1].set_title(f"the best {len(leaders)}, enlarged")
    return figure


def budget(curves: pd.DataFrame, theme: Theme) -> Figure:
    """The share of each budget that is spent. The dotted diagonal is the even pace."""
    names = resources(curves)
    figure, axes = _panels(len(names), curves, theme, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, curves, curves[f"spent_{name}"] / curves[f"budget_{name}"], theme, "budget spent")
        panel.plot([0, curves["round"].max()], [0, 1], color="0.3", linestyle=":", linewidth=0.8, zorder=4)
        panel.set(title=theme.title(_named(name), len(names)), ylim=(0, 1.03))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    theme.label_left_only(axes)
    return figure


def prices(curves: pd.DataFrame, theme: Theme) -> Figure:
    """The reward that the learner gives up to save a unit of each resource."""
    names = resources(curves)
    figure, axes = _panels(len(names), curves, theme)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, curves, curves[f"price_{name}"], theme, "price")
        panel.set_title(theme.title(_named(name), len(names)))
        means = curves.groupby(["learner", "round"])[f"price_{name}"].mean()
        if means.max() > 8 * (usual := means[means > 0].median()):  # a runaway price would flatten the rest
            panel.set_yscale("symlog", linthresh=10 ** np.round(np.log10(usual)))
            panel.yaxis.set_major_formatter("{x:g}")
            panel.set_ylim(bottom=-0.05 * usual)
    theme.label_left_only(axes)
    return figure


def clustering(curves: pd.DataFrame, theme: Theme) -> Figure:
    """The clusters found: their error after matching labels, or the largest one's size where there is no truth."""
    columns = ("clustering_error", "adjusted_rand_index", "cluster_size_1", "unassigned", "clusters")
    shown = [column for column in columns if column in curves and curves[column].notna().any()]
    figure, axes = _panels(len(shown), curves, theme)
    for panel, column in zip(axes, shown, strict=True):
        _draw(panel, curves, curves[column], theme, wording.title(column))
        if column == "adjusted_rand_index":
            panel.set_ylim(top=1.03)
        elif column in wording.RATES:
            panel.set_ylim(-0.03, 1.03)
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        elif column == "clusters" and (most := curves[column].max()) > 20:  # a model per arm would flatten the rest
            panel.set_yscale("symlog", linthresh=1, linscale=0.2)
            ticks = [tick for tick in 4 ** np.arange(10) if tick <= most]
            panel.set(yticks=ticks, yticklabels=ticks, ylim=(0, 1.3 * most))
            panel.minorticks_off()
        else:
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def metrics(curves: pd.DataFrame, theme: Theme) -> Figure:
    """What parts and callbacks measured themselves, for the learners that have any of it."""
    shown = [column for column in curves if is_own(column) and curves[column].notna().any()]
    curves = curves[curves["learner"].isin(curves.dropna(subset=shown, how="all")["learner"])]
    figure, axes = _panels(len(shown), curves, theme)
    for panel, column in zip(axes, shown, strict=True):
        _draw(panel, curves, curves[column], theme, "")
        panel.set_title(theme.title(column, len(shown)))
    return figure


def _panels(count: int, curves: pd.DataFrame, theme: Theme, **sharing: bool) -> tuple[Figure, list[Axes]]:
    lines = {name: _line(theme, name) for name in curves["learner"].unique()}
    return replace(theme, looks=lines).panels(count, list(lines), **sharing)


def _line(theme: Theme, learner: str) -> dict[str, Any]:
    return {**theme.looks[learner], "marker": ""}


def _draw(panel: Axes, curves: pd.DataFrame, values: pd.Series, theme: Theme, title: str) -> None:
    """Each learner's mean over runs, in its 95% band."""
    learners = curves[["learner", "round", "run"]].assign(value=values).groupby("learner", sort=False)
    for learner, rows in learners:
        table = rows.pivot(index="round", columns="run", values="value")
        mean, margin = np.array([interval(runs) for runs in table.to_numpy(float)]).T
        look, opacity = _line(theme, learner), 0.18 if len(learners) <= 6 else 0.08
        panel.plot(table.index, mean, **look)
        panel.fill_between(table.index, mean - margin, mean + margin, color=look["color"], alpha=opacity, linewidth=0)
    panel.set(xlabel="round", ylabel=title, xlim=(0, curves["round"].max()))
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def _named(resource: str) -> str:
    return f"resource {resource}" if resource.isdigit() else resource
