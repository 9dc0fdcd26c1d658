"""How figures look."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

Styles = Mapping[str, Mapping[str, Any]]

SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.usetex": False,
}
WIDTH = 7.0  # inches: both columns of a paper

# Okabe and Ito's colours, which colour-blind readers tell apart, with a purple for their faint yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))


def styles(learners: Sequence[str], reference: str) -> Styles:
    """One look for each learner, in every figure. The reference is black, and uniform play is grey."""
    special: dict[str, Any] = {"uniform": {"color": "0.6"}, reference: {"color": "k", "zorder": 3}}
    others = {
        name: {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)]}
        for index, name in enumerate(name for name in learners if name not in special)
    }
    return special | others


def panels(count: int, learners: Sequence[str], looks: Styles, **sharing: bool) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, three to a row, above a legend."""
    names = [wrapped(name) for name in learners]
    longest = max(len(line) for name in names for line in name.splitlines())
    across = max(1, min(len(names), int(WIDTH / (0.055 * longest + 0.45))))
    legend_height = 0.16 * -(-sum(name.count("\n") + 1 for name in names) // across)
    columns, rows = min(count, 3), -(-count // 3)
    figure = Figure((WIDTH, rows * (2.3 if columns == 3 else 2.9) + legend_height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)  # type: ignore[call-overload]
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.grid(True)
    figure.legend([Line2D([], [], **looks[name]) for name in learners], names, loc="outside lower center", ncols=across)
    return figure, axes[:count]


def wrapped(name: str, width: int = 44) -> str:
    """At most three lines, broken at spaces, after an equals sign or before a bracket."""
    marked = re.sub(r"(?<==)(?!\d)|(?<=\w)(?=\()", "\f", name)  # textwrap may break at a form feed
    text = textwrap.fill(marked, width + 2, max_lines=3, placeholder="…", replace_whitespace=False)
    return text.replace("\f", "") or " "
