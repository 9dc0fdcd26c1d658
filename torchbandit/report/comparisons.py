"""Figures of final results. Each takes rows of `compare`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbandit.experiments.output.comparison import with_margin
from torchbandit.report.style import WIDTH, Styles, panels, wrapped


def ablation(table: pd.DataFrame, looks: Styles) -> Figure:
    """Each learner's share of OPT, and its difference from the reference on the same runs."""
    names = [wrapped(name, 36) for name in table["learner"]]
    row_height = 0.1 + 0.13 * max(name.count("\n") + 1 for name in names)
    figure = Figure((WIDTH, 0.75 + row_height * len(table)), layout="constrained")
    shares, differences = figure.subplots(1, 2, sharey=True, width_ratios=(1, 1.6))
    rows, reference = np.arange(len(table)), table["reference"].iloc[0]
    colours = [{"uniform": "0.65", reference: "0.3"}.get(name, "#3d8dbf") for name in table["learner"]]

    shares.barh(rows, table["mean"], 0.62, xerr=table["mean_margin"], color=colours, error_kw={"elinewidth": 0.8})
    shares.set(yticks=rows, yticklabels=names, ylim=(len(table) - 0.4, -0.6), xlabel="reward / OPT")
    shares.set_xlim(right=max(1.0, table["mean"].max()))

    differences.axvline(0, color="0.3", linewidth=0.8)
    for row, colour, gain, margin in zip(rows, colours, table["difference"], table["difference_margin"], strict=True):
        differences.errorbar(gain, row, xerr=margin, color=colour, marker="o", markersize=3.5, capsize=2, linewidth=1)
    differences.set_xlabel(wrapped(f"paired difference from {reference}", 36))
    sizes = table["difference"].abs()
    if sizes.max() > 0.1 and sizes[sizes > 0].min() < 0.02:  # one poor learner would hide the close ones
        differences.set_xscale("symlog", linthresh=0.01, linscale=0.8)
        low, high = differences.get_xlim()
        ticks = [tick for tick in (-1, -0.1, -0.01, 0, 0.01, 0.1, 1) if low <= tick <= high]
        differences.set_xticks(ticks, [f"{tick:g}".replace("-", "\N{MINUS SIGN}") for tick in ticks], fontsize=7)
        differences.set_xlabel(differences.get_xlabel() + "\n(logarithmic beyond ±0.01)")

    gains = [with_margin(row.difference, row.difference_margin, "+.3f") for row in table.itertuples()]
    beside = {
        shares: [with_margin(mean, np.nan, ".3f") for mean in table["mean"]],
        differences: np.where(table["learner"] == reference, "reference", gains).tolist(),
    }
    for panel, texts in beside.items():
        panel.grid(True, axis="x")
        panel.tick_params(axis="y", length=0)
        for row, text in zip(rows, texts, strict=True):
            panel.text(
                1.03, row, text.replace("-", "\N{MINUS SIGN}"), va="center", transform=panel.get_yaxis_transform()
            )
    differences.spines["left"].set_visible(False)
    return figure


def settings(table: pd.DataFrame, looks: Styles) -> Figure:
    """Each learner's share of OPT in each setting of the grid."""
    names, learners = list(table["setting"].unique()), list(table["learner"].unique())
    figure, (panel,) = panels(1, learners, looks)
    for offset, learner in zip(np.linspace(-0.1, 0.1, len(learners)), learners, strict=True):
        rows = table[table["learner"] == learner]
        places = [names.index(name) + offset for name in rows["setting"]]
        panel.errorbar(places, rows["mean"], rows["mean_margin"], marker="o", markersize=3.5, **looks[learner])
    crowded = len(names) * max(map(len, names)) > 90
    panel.set_xticks(range(len(names)), [wrapped(name, 30) for name in names])
    if crowded:
        figure.autofmt_xdate()  # slants the labels
    panel.set_ylabel("reward / OPT")
    return figure
