"""How the arms were grouped."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

from torchbandit.report.style import LETTER, Theme, shortened, wrapped

_MOST_ARMS, _MOST_NAMES = 200, 60


def groups(rows: pd.DataFrame, theme: Theme) -> Figure:
    """How often two arms ended in one cluster. Where there is a truth, arms are sorted by it in each run, so a
    perfect clustering shows one square for each true cluster. Uniform play, which groups nothing, is left out.
    """
    learners = [name for name in rows["learner"].unique() if name != "uniform"] or ["uniform"]
    rows = rows.iloc[np.lexsort([rows["arm"].factorize()[0], rows["run"], rows["learner"].factorize()[0]])]
    has_truth = (rows["true_cluster"] >= 0).any()
    arms = rows["arm"].to_numpy()[: len(rows) // len(rows.groupby(["learner", "run"]))]
    shown = np.linspace(0, len(arms) - 1, min(len(arms), _MOST_ARMS)).round().astype(int)
    matrices = [_together(rows[rows["learner"] == name], shown) for name in learners]
    # A table's arms are the same in every run, so they can be named, and like ones put side by side.
    order = (
        np.arange(len(shown)) if has_truth or len(shown) < 2 else leaves_list(linkage(np.hstack(matrices), "average"))
    )
    named = not has_truth and len(shown) <= _MOST_NAMES

    letters = min(40, int(0.36 * theme.width / LETTER), max(map(len, arms))) if named else 0
    room = theme.width - 0.9 - LETTER * letters
    lines = -(-len(learners) // max(1, int(room / (2.1 if named else min(1.4, room / 2)))))
    columns = -(-len(learners) // lines)
    side = min(room / columns, 4.6 if named else 2.4)
    figure = theme.figure((side + 0.35) * lines + 0.3, "compressed")
    axes = list(figure.subplots(lines, columns, squeeze=False).flat)
    for index, (panel, name, matrix) in enumerate(zip(axes, learners, matrices, strict=False)):
        image = panel.imshow(matrix[order][:, order], cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
        panel.set(xticks=[], yticks=[])
        panel.set_title(wrapped(name, int(15 * side)), fontsize=8.5)
        panel.spines[:].set(visible=True, color="0.7")
        if named and index % columns == 0:
            panel.set_yticks(range(len(order)), [shortened(arm, letters) for arm in arms[shown][order]])
            panel.tick_params(length=0, labelsize=min(8.5, 60 * side / len(order)))
    for spare in axes[len(learners) :]:
        spare.remove()
    figure.supxlabel("arms, by true cluster" if has_truth else "arms, in the same order on both axes", fontsize=9.5)
    bar = figure.colorbar(
        image, ax=axes[: len(learners)], shrink=min(1, 2.2 / (side * lines)), format=PercentFormatter(1)
    )
    bar.set_label("runs in one cluster")
    return figure


def _together(rows: pd.DataFrame, shown: np.ndarray) -> np.ndarray:
    """The share of runs in which two of the `shown` places have one label, [shown, shown]."""
    runs = rows["run"].nunique()
    found, true = (rows[name].to_numpy().reshape(runs, -1) for name in ("cluster", "true_cluster"))
    labels = np.take_along_axis(found, true.argsort(axis=1, kind="stable"), 1)[:, shown]
    return ((labels[:, :, None] == labels[:, None]) & (labels[:, None] >= 0)).mean(0)
