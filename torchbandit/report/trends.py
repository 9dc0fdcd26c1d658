"""The figure of a metric along a sweep."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator, PercentFormatter

from torchbandit.experiments.output.comparison import interval
from torchbandit.report import sweeps, wording
from torchbandit.report.style import LETTER, Theme, wrapped

_LEVEL = {"marker": "", "linewidth": 0.9}


def trend(sweep: sweeps.Sweep, theme: Theme, metric: str) -> Figure:
    """A panel for each facet. Regret along a logarithmic axis is logarithmic too. Slopes stand at the right."""
    everything = pd.concat(sweep.facets.values()).dropna(subset=metric)
    firsts = everything.drop_duplicates("line").itertuples()
    looks = {row.line: {**theme.looks[row.learner], **(_LEVEL if np.isnan(row.place) else {})} for row in firsts}
    theme, count = replace(theme, looks=looks), len(sweep.facets)
    figure, axes = theme.panels(count, list(looks), sharey=True)
    means = everything.groupby(["setting", "learner"])[metric].mean()

    for panel, (title, rows) in zip(axes, sweep.facets.items(), strict=True):
        for line, own in rows.dropna(subset=metric).groupby("line", sort=False):
            _draw_line(panel, own, metric, looks[line])
        _place_axis(panel, sweep, theme.width / theme.across(count))
        panel.set_ylabel(wrapped(wording.title(metric), 28))
        if count > 1:
            panel.set_title(theme.title(title, count))
    if metric == "regret" and sweep.is_logarithmic and (means > 0).all():
        _make_logarithmic(axes[0], means.min())
    elif metric in wording.RATES:
        low, high = axes[0].get_ylim()
        axes[0].set_ylim(max(low, -0.03 * high), min(high, 1.03))
        axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    if metric == "regret" and sweep.has_slopes:
        for panel, rows in zip(axes, sweep.facets.values(), strict=True):
            _write_slopes(panel, rows, theme, count)
    theme.label_left_only(axes)
    return figure


def _draw_line(panel: Axes, rows: pd.DataFrame, metric: str, look: dict[str, Any]) -> None:
    """Means in their 95% intervals. A learner that lacks the key is a level."""
    if rows["place"].isna().all():
        mean, margin = interval(rows[metric].to_numpy(float))
        panel.axhline(mean, **look)
        if np.isfinite(margin):
            panel.axhspan(mean - margin, mean + margin, color=look["color"], alpha=0.1, linewidth=0)
        return
    values = sweeps.by_run(rows, metric)
    means, margins = np.array([interval(runs) for runs in values.to_numpy(float)]).T
    panel.plot(values.index, means, **look)
    panel.vlines(values.index, means - margins, means + margins, color=look["color"], linewidth=0.9)


def _place_axis(panel: Axes, sweep: sweeps.Sweep, inches: float) -> None:
    """Ticks stand at the values that were played, but for those whose labels would touch."""
    places = sweep.places
    panel.set(xscale="log" if sweep.is_logarithmic else "linear", xlabel=wrapped(sweep.key, 32))
    labels = [_short(place) for place in places]
    spots = np.log(places) if sweep.is_logarithmic else places
    spots, least = (spots - spots[0]) / np.ptp(spots) * (inches - 0.9), LETTER * (max(map(len, labels)) + 0.7)
    kept = [0]
    for index, spot in enumerate(spots):
        if spot - spots[kept[-1]] >= least:
            kept.append(index)
    panel.set_xticks(places[kept], [labels[index] for index in kept])
    panel.xaxis.set_minor_locator(NullLocator())


def _make_logarithmic(panel: Axes, least_mean: float) -> None:
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.set_ylim(low := max(low, least_mean / 3), high)  # an interval may reach below 0
    steps = (1,) if high / low > 300 else (1, 3) if high / low > 30 else (1, 2, 5)
    panel.yaxis.set_major_locator(LogLocator(subs=steps if high / low > 4 else range(1, 10)))
    panel.yaxis.set_major_formatter(lambda value, _: _short(value))
    panel.yaxis.set_minor_locator(NullLocator())


def _write_slopes(panel: Axes, rows: pd.DataFrame, theme: Theme, facets: int) -> None:
    """Each stands level with the end of its line, or as near as the others let it."""
    found = []
    for line, own in rows.dropna(subset="place").groupby("line", sort=False):
        values = sweeps.by_run(own, "regret")
        if np.isfinite(slope := sweeps.slope(values)[0]):
            end = panel.yaxis.get_transform().transform([values.iloc[-1].mean(), *panel.get_ylim()])
            found.append(((end[0] - end[1]) / (end[2] - end[1]), slope, theme.looks[line]["color"]))
    if not found:
        return
    heights, slopes, colours = zip(*sorted(found, reverse=True), strict=True)
    steps = min(0.1 if theme.across(facets) > 2 else 0.07, 0.9 / len(found)) * np.arange(len(found))
    heights = np.minimum.accumulate(np.minimum(heights, 0.9) + steps).clip(0.02 + steps[-1]) - steps
    panel.text(1.02, 1, "slope", fontsize=8, va="center", transform=panel.transAxes)
    for height, slope, colour in zip(heights, slopes, colours, strict=True):
        text = wording.signed(f"{round(slope, 2) + 0:.2f}")
        panel.text(1.02, height, text, color=colour, fontsize=8, va="center", transform=panel.transAxes)


def _short(value: float) -> str:
    return EngFormatter(sep="")(value) if abs(value) >= 1000 else wording.signed(f"{value:g}")
