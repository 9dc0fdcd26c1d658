"""Figures over rounds. Each takes one setting's rows of curves.csv."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from torchbandit.experiments.output.comparison import interval, resources
from torchbandit.report.style import Styles, panels, wrapped


def regret(curves: pd.DataFrame, looks: Styles) -> Figure:
    """Regret against the cumulative optimum. A learner that spends early dips below 0, and pays later."""
    final = curves[curves["round"] == curves["round"].max()].groupby("learner")["regret"].mean()
    leaders = final.index[final <= final.min() + 0.12 * (final.max() - final.min())]
    zoom = 1 < len(leaders) < len(final)
    figure, axes = panels(1 + zoom, list(curves["learner"].unique()), looks)
    _draw(axes[0], curves, curves["regret"], looks, "regret")
    if zoom:
        rows = curves[curves["learner"].isin(leaders)]
        _draw(axes[1], rows, rows["regret"], looks, "regret")
        axes[0].set_title("all learners")
        axes[1].set_title(f"the best {len(leaders)}, enlarged")
    return figure


def budget(curves: pd.DataFrame, looks: Styles) -> Figure:
    """The share of each budget that is spent. The dotted diagonal is the even pace."""
    names = resources(curves)
    figure, axes = panels(len(names), list(curves["learner"].unique()), looks, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, curves, curves[f"spent_{name}"] / curves[f"budget_{name}"], looks, "budget spent")
        panel.plot([0, curves["round"].max()], [0, 1], color="0.3", linestyle=":", linewidth=0.8, zorder=4)
        panel.set(title=_title(name), ylim=(0, 1.03))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    _label_left_only(axes)
    return figure


def prices(curves: pd.DataFrame, looks: Styles) -> Figure:
    """The reward that the learner gives up to save a unit of each resource."""
    names = resources(curves)
    figure, axes = panels(len(names), list(curves["learner"].unique()), looks)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, curves, curves[f"price_{name}"], looks, "price")
        panel.set_title(_title(name))
        means = curves.groupby(["learner", "round"])[f"price_{name}"].mean()
        if means.max() > 8 * (usual := means[means > 0].median()):  # a runaway price would flatten the rest
            panel.set_yscale("symlog", linthresh=10 ** np.round(np.log10(usual)))
            panel.yaxis.set_major_formatter("{x:g}")
            panel.set_ylim(bottom=-0.05 * usual)
    _label_left_only(axes)
    return figure


def clustering(curves: pd.DataFrame, looks: Styles) -> Figure:
    """The clusters found: their error after matching labels, or the largest one's size where there is no truth."""
    has_truth = "clustering_error" in curves and curves["clustering_error"].notna().any()
    first = ("clustering_error", "clustering error") if has_truth else ("cluster_size_1", "arms in the largest cluster")
    shown = dict([first, ("unassigned", "arms unassigned"), ("clusters", "clusters in use")])
    shown = {column: title for column, title in shown.items() if column in curves}
    figure, axes = panels(len(shown), list(curves["learner"].unique()), looks)
    for panel, (column, title) in zip(axes, shown.items(), strict=True):
        _draw(panel, curves, curves[column], looks, title)
        if column in ("clustering_error", "unassigned"):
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


def _draw(panel: Axes, curves: pd.DataFrame, values: pd.Series, looks: Styles, title: str) -> None:
    """Each learner's mean over runs, in its 95% band."""
    learners = curves.assign(value=values).groupby("learner", sort=False)
    for learner, rows in learners:
        table = rows.pivot(index="round", columns="run", values="value")
        mean, margin = np.array([interval(runs) for runs in table.to_numpy(float)]).T
        look, opacity = looks[learner], 0.18 if len(learners) <= 6 else 0.08
        panel.plot(table.index, mean, **look)
        panel.fill_between(table.index, mean - margin, mean + margin, color=look["color"], alpha=opacity, linewidth=0)
    panel.set(xlabel="round", ylabel=title, xlim=(0, curves["round"].max()))
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def _title(resource: str) -> str:
    return f"resource {resource}" if resource.isdigit() else wrapped(resource, 28)


def _label_left_only(axes: list[Axes]) -> None:
    for index, panel in enumerate(axes):
        if index % 3:
            panel.set_ylabel("")
