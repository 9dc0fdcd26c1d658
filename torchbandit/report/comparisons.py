"""Figures of final results. Each takes rows of `compare`, and the metric that they hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbandit.experiments.output.comparison import with_margin
from torchbandit.report import wording
from torchbandit.report.style import LETTER, Theme, shortened, wrapped

_CLOSE = 0.15  # of the largest difference
_ROOM_FOR_MEANS, _ROOM_FOR_NUMBERS = 6.0, 4.5  # inches of width


def ablation(table: pd.DataFrame, theme: Theme, metric: str = wording.SHARE) -> Figure:
    """Each learner's mean, and its difference from its reference on the same runs. Every axis is linear."""
    references = list(table["reference"].unique())
    table = table.sort_values("reference", key=lambda names: names.map(references.index), kind="stable")
    headed = len(references) > 1  # then each reference's learners stand under a heading
    rows = np.arange(len(table)) + headed * (1 + table["reference"].map(references.index).to_numpy())
    letters = min(36, int(0.45 * theme.width / LETTER))
    names = [wrapped(name, letters) for name in table["learner"]]
    height = (0.05 + 0.17 * max(name.count("\n") + 1 for name in names)) * (rows[-1] + 1)
    figure = theme.figure(0.7 + height)
    axes = figure.subplots(1, 1 + (theme.width >= _ROOM_FOR_MEANS), sharey=True, squeeze=False)[0]
    axes[0].set(yticks=rows, yticklabels=names, ylim=(rows[-1] + 0.6, -0.6))
    plain = dict.fromkeys(references, "0.3")
    colours = [({"uniform": "0.65"} | plain).get(name, "#3d8dbf") for name in table["learner"]]
    style = wording.number_format(table)

    if len(axes) > 1:
        means = table["mean"].where(np.isfinite(table["mean"]))
        axes[0].barh(rows, means, 0.62, xerr=table["mean_margin"], color=colours, error_kw={"elinewidth": 0.8})
        axes[0].set_xlim(right=max(1, axes[0].get_xlim()[1]) if metric == wording.SHARE else None)
        axes[0].set_xlabel(wrapped(wording.title(metric), 24))
        _write_beside(axes[0], rows, [with_margin(mean, np.nan, style) for mean in table["mean"]])
    _draw_differences(axes[-1], table, rows, colours, zoom=theme.width >= _ROOM_FOR_NUMBERS)
    of = "" if len(axes) > 1 else f" in {wording.title(metric)}"
    axes[-1].set_xlabel(wrapped(f"paired difference{of}" + ("" if headed else f" from {references[0]}"), 30))
    if theme.width >= _ROOM_FOR_NUMBERS:
        gains = [with_margin(row.difference, row.difference_margin, f"+{style}") for row in table.itertuples()]
        _write_beside(axes[-1], rows, np.where(table["learner"] == table["reference"], "reference", gains).tolist())
    for reference in references if headed else ():
        heading, place = shortened(f"against {reference}", letters), rows[table["reference"] == reference][0] - 1
        beside = axes[0].get_yaxis_transform()
        axes[0].text(-0.03, place, heading, ha="right", va="center", weight="bold", transform=beside)
    for panel in axes:
        panel.grid(True, axis="x")
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    return figure


def settings(table: pd.DataFrame, theme: Theme, metric: str = wording.SHARE) -> Figure:
    """Each learner's mean in each setting. No line joins them, since settings have no order."""
    names, learners = list(table["setting"].unique()), list(table["learner"].unique())
    points = replace(theme, looks={name: {**theme.looks[name], "linestyle": ""} for name in learners})
    figure, (panel,) = points.panels(1, learners)
    if not theme.height:
        figure.set_figheight(figure.get_figheight() - 2.2 + len(names) * max(0.4, 0.06 * len(learners)))
    for offset, learner in zip(np.linspace(-0.5, 0.5, len(learners) + 2)[1:-1], learners, strict=True):
        rows = table[table["learner"] == learner]
        places = [names.index(name) + offset for name in rows["setting"]]
        panel.errorbar(rows["mean"], places, xerr=rows["mean_margin"], elinewidth=0.9, **points.looks[learner])
    for row in range(0, len(names), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
    labels = [wrapped(name, min(36, int(0.45 * theme.width / LETTER))) for name in names]
    panel.set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5), xlabel=wording.title(metric))
    panel.tick_params(axis="y", length=0)
    panel.grid(False, axis="y")
    return figure


def _draw_differences(panel: Axes, table: pd.DataFrame, rows: np.ndarray, colours: list[str], zoom: bool) -> None:
    """Only a difference whose number is written beside it may be left beyond the axis."""
    gains, margins = table["difference"].to_numpy(), table["difference_margin"].fillna(0).to_numpy()
    lows, highs = np.nan_to_num([gains - margins, gains + margins], posinf=0, neginf=0)
    low, high = _window(lows, highs, _CLOSE if zoom else 1)
    inset = 0.04 * (high - low)
    panel.axvline(0, color="0.3", linewidth=0.8)
    for row, colour, gain, margin in zip(rows, colours, gains, margins, strict=True):
        panel.plot([gain - margin, gain + margin], [row, row], color=colour, linewidth=1.1)
        marker = "<" if gain < low else ">" if gain > high else "o"
        face = colour if marker == "o" else "white"
        panel.plot(np.clip(gain, low + inset, high - inset), row, marker, color=colour, markersize=4, mfc=face)
    panel.set_xlim(low, high)
    panel.spines["left"].set_visible(False)


def _window(lows: np.ndarray, highs: np.ndarray, close: float) -> tuple[float, float]:
    """An axis for these intervals. It leaves out large ones that would hide several small ones, but cuts none short."""
    sizes = np.maximum(-lows, highs)
    shown = sizes <= close * sizes.max()
    shown |= np.count_nonzero(sizes[shown]) < 2
    while True:
        low, high = lows[shown].min(initial=0), highs[shown].max(initial=0)
        gap = 0.1 * (high - low) or 1
        if not (cut := ~shown & (highs > low - gap) & (lows < high + gap)).any():
            return low - gap, high + gap
        shown |= cut


def _write_beside(panel: Axes, rows: np.ndarray, texts: list[str]) -> None:
    for row, text in zip(rows, texts, strict=True):
        panel.text(1.05, row, wording.signed(text), va="center", transform=panel.get_yaxis_transform())
