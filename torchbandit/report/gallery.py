"""The kinds of figure: which rows each is drawn from, what its file is called, and its caption."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from torchbandit.experiments.output.comparison import resources
from torchbandit.experiments.output.metrics import is_own
from torchbandit.report import comparisons, curves, groups, sweeps, trends, wording
from torchbandit.report.saved import Saved
from torchbandit.report.style import Theme

CAPTIONS = {
    "sweep": "Along one key, with the others fixed in each panel. A slope is that of log regret against log key.",
    "settings": "Each learner in each setting.",
    "ablation": "Each learner's difference from its reference on the same runs. A hollow arrow lies beyond the axis.",
    "regret": "Against the part of OPT that is due by each round. A learner that spends early dips below 0.",
    "budget": "The share of each budget that is spent. The dotted diagonal is the even pace.",
    "prices": "The reward that a learner gives up to save a unit of each resource.",
    "clustering": "The error is the share of assigned arms in a wrong cluster; without a truth, sizes are shown.",
    "groups": "How often two arms ended in one cluster. Where there is a truth, each true cluster is a square.",
    "metrics": "What the parts and the callbacks measured themselves.",
}
# All kinds are drawn unasked for this many settings at most. For more, they would bury the comparisons.
FEW_SETTINGS, COMPARISONS = 3, ("sweep", "settings", "ablation")
_SWEPT = ("regret", wording.SHARE, "clustering_error")


class Drawn(NamedTuple):
    """A figure. `name` is its file's, before the setting is added."""

    kind: str
    name: str
    figure: Figure


@dataclass
class Gallery:
    """Draws the figures of the chosen `kinds`, wherever there is something to show.

    Attributes:
        compared: the rows of `compare`, for the `metric` or else for the share of OPT.
    """

    saved: Saved
    compared: pd.DataFrame
    theme: Theme
    kinds: Sequence[str]
    metric: str | None

    def across_settings(self, found: Sequence[sweeps.Sweep]) -> Iterator[Drawn]:
        for sweep in found if "sweep" in self.kinds else ():
            for metric in [self.metric] if self.metric else _SWEPT:
                if any(metric in rows and rows[metric].notna().any() for rows in sweep.facets.values()):
                    yield Drawn("sweep", f"{metric}_by_{sweep.key}", trends.trend(sweep, self.theme, metric))
        if "settings" in self.kinds and self.compared["setting"].nunique() > 1:
            yield self._comparison("settings", self.compared)

    def of_setting(self, setting: str) -> Iterator[Drawn]:
        compared, rounds, arms = (
            frame[frame["setting"] == setting] for frame in (self.compared, self.saved.curves, self.saved.groups)
        )
        if "ablation" in self.kinds and len(compared):
            yield self._comparison("ablation", compared)
        with_budget, with_own = bool(resources(rounds)), any(map(is_own, rounds.dropna(axis=1, how="all")))
        for draw, rows, applies in (
            (curves.regret, rounds, True),
            (curves.budget, rounds, with_budget),
            (curves.prices, rounds, with_budget),
            (curves.clustering, rounds, True),
            (groups.groups, arms, True),
            (curves.metrics, rounds, with_own),
        ):
            if applies and draw.__name__ in self.kinds:
                yield Drawn(draw.__name__, draw.__name__, draw(rows, self.theme))

    def _comparison(self, kind: str, rows: pd.DataFrame) -> Drawn:
        metric = self.metric or wording.SHARE
        name = kind if metric == wording.SHARE else f"{kind}_of_{metric}"
        return Drawn(kind, name, getattr(comparisons, kind)(rows, self.theme, metric))
