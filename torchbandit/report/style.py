"""How figures look."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

Looks = Mapping[str, Mapping[str, Any]]

SETTINGS: dict[Any, Any] = {
    # Both ship with matplotlib. The first matches a paper's Times, and a PDF embeds it in a quarter of the time.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 2.0,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.3,
    "figure.dpi": 200,
    "savefig.dpi": "figure",
    "savefig.bbox": "standard",  # a figure has the size that was asked for, whatever the user's matplotlibrc says
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.usetex": False,
}
WIDTH = 7.0  # inches: both columns of a paper
LETTER = 0.066  # inches: a little over the mean width of one, at the usual size
_LEGEND_MARK = 0.43  # inches: an entry's line and gaps

# Okabe and Ito's colours, which colour-blind readers tell apart, with a purple for their faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "s^Dv<>Ph*"


def looks(learners: Sequence[str], reference: str) -> Looks:
    """One look for each learner, in every figure. The reference is black, and uniform play is grey."""
    special = {"uniform": {"color": "0.55", "marker": "x"}, reference: {"color": "k", "marker": "o", "zorder": 3}}
    others = {
        name: {
            "color": COLOURS[index % len(COLOURS)],
            "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        for index, name in enumerate(name for name in learners if name not in special)
    }
    return {name: {"markersize": 3.5, **look} for name, look in (special | others).items()}  # type: ignore[dict-item]


@dataclass(frozen=True)
class Theme:
    """The learners' looks, and the figures' size in inches. With no `height`, each takes what it needs."""

    looks: Looks
    width: float = WIDTH
    height: float | None = None

    def figure(self, height: float, layout: Any = "constrained") -> Figure:
        return Figure((self.width, self.height or height), layout=layout)

    def across(self, count: int) -> int:
        """How many of `count` panels stand in a row."""
        most = max(1, int(self.width / 2.1))
        return 2 if (count, most) == (4, 3) else min(count, most)

    def panels(self, count: int, learners: Sequence[str], **sharing: bool) -> tuple[Figure, list[Axes]]:
        """A figure with `count` panels, above a legend."""
        names = [wrapped(name, min(44, int((self.width - 0.7) / LETTER))) for name in learners]
        entry = max(_inches(line) for name in names for line in name.splitlines()) + _LEGEND_MARK
        legend_rows = -(-len(names) // max(1, int(self.width / entry)))
        legend_height = 0.16 * legend_rows * max(name.count("\n") + 1 for name in names)
        columns = self.across(count)
        rows = -(-count // columns)
        figure = self.figure(rows * min(2.9, 1.3 + 0.4 * self.width / columns) + legend_height)
        axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)  # type: ignore[call-overload]
        for spare in axes[count:]:
            spare.remove()
        for panel in axes[:count]:
            panel.grid(True)
        lines = [Line2D([], [], **self.looks[name]) for name in learners]
        figure.legend(lines, names, loc="outside lower center", ncols=-(-len(names) // legend_rows))
        return figure, axes[:count]

    def label_left_only(self, axes: Sequence[Axes]) -> None:
        for index, panel in enumerate(axes):
            if index % self.across(len(axes)):
                panel.set_ylabel("")

    def title(self, text: str, count: int) -> str:
        """`text`, wrapped to stand over one of `count` panels."""
        return wrapped(text, int((self.width / self.across(count) - 0.6) / LETTER))


def _inches(text: str) -> float:
    """Its width in a legend."""
    font = FontProperties(size=SETTINGS["legend.fontsize"])
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def wrapped(name: str, width: int = 44) -> str:
    """At most three lines, broken at spaces, after an equals sign or before a bracket."""
    marked = re.sub(r"(?<==)(?!\d)|(?<=\w)(?=\()", "\f", name)  # textwrap may break at a form feed
    text = textwrap.fill(marked, width + 2, max_lines=3, placeholder="…", replace_whitespace=False)
    return text.replace("\f", "") or " "


def shortened(name: str, letters: int) -> str:
    """One line. The middle goes, since like names tend to differ at an end."""
    half = (letters - 1) // 2
    return name if len(name) <= letters else f"{name[:half]}…{name[-half:]}"
