"""The page of an evaluation, and its figures: reward against budget, and who gets which arm."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbandit.evaluation import wording
from torchbandit.evaluation.frontier import BUDGETED
from torchbandit.report import files, page, style

if TYPE_CHECKING:
    from torchbandit.evaluation import Evaluation

_LOOKS: style.Looks = {
    "learned": {"color": "#0072B2", "marker": "o"},
    "best_single_arm": {"color": "#D55E00", "marker": "s"},
    "logged": {"color": "k", "marker": "D", "linestyle": ""},
    "free_arm": {"color": "0.45", "marker": "v", "linestyle": ""},
    "break_even": {"color": "#CC79A7", "marker": "P", "linestyle": ""},
    "given": {"color": "#009E73", "marker": "^", "linestyle": ""},
}
_CAPTION = (
    "Total reward over as many rounds as the log has, with 95% intervals. A policy that knows no budget stands at what "
    "it spends. A hollow mark is an estimate that the log cannot support."
)
_WHO = (
    "The learned policy's decisions at your budget, in the few groups that tell them apart best. The policy itself "
    "reads every feature."
)
_MOST_ARMS = len(style.COLOURS)
_KEY = (
    "The reward is a cross-fitted doubly robust estimate, and the check is the self-normalised importance-weighted "
    "one. Effective rows are how many rounds of the policy's own would be as informative."
)


def write_page(evaluation: "Evaluation", folder: Path) -> None:
    with files.styled():
        figure = files.figure(_drawn(evaluation), folder, "frontier", _CAPTION)
        who = files.figure(_segments(evaluation.segments), folder, "who gets which arm", _WHO, "segments")
    blocks = [*map(page.paragraph, wording.sentences(evaluation)), figure, who]
    blocks += [page.table(wording.table(evaluation.frontier)), page.paragraph(_KEY)]
    files.write_page(folder, [*blocks, page.listing("The log's columns", "\n".join(evaluation.notes))])


def _drawn(evaluation: "Evaluation") -> Figure:
    """A panel for each budget. They are all scaled together."""
    policies, budget = dict(list(evaluation.frontier.groupby("policy", sort=False))), evaluation.budget
    names = {policy: wording.NAMES[str(policy)] for policy in policies}
    theme = style.Theme({name: _LOOKS[policy] for policy, name in names.items()})
    figure, panels = theme.panels(len(budget) or 1, list(names.values()))
    for panel, (resource, amount) in zip(panels, budget.items(), strict=False):
        for policy, rows in policies.items():
            if policy not in BUDGETED:
                _points(panel, rows[f"cost_{resource}"][:1], rows[:1], policy)
                continue
            amounts, colour = amount * rows["budget_scale"], _LOOKS[policy]["color"]
            panel.fill_between(amounts, rows["reward_low"], rows["reward_high"], color=colour, alpha=0.12, linewidth=0)
            panel.plot(amounts, rows["reward"], color=colour)
            _points(panel, amounts, rows, policy, bars=len(rows) == 1)
        panel.axvline(amount, color="0.5", linestyle=":")
        panel.set(xlabel=f"budget of {style.wrapped(resource)}", xlim=(0, None))
    if not budget:
        for place, (policy, rows) in enumerate(policies.items()):
            _points(panels[0], pd.Series([place]), rows, policy)
        panels[0].set(
            xticks=range(len(names)),
            xticklabels=[style.wrapped(name, 12) for name in names.values()],
            xlim=(-0.5, len(names) - 0.5),
        )
    panels[0].set_ylabel("total reward")
    return figure


def _segments(segments: pd.DataFrame) -> Figure:
    """A bar for each group, as long as its share of the rounds."""
    arms = segments.sum().sort_values(ascending=False).index
    shares = {str(arm): segments[arm] for arm in arms[:_MOST_ARMS]}
    if len(arms) > _MOST_ARMS:
        shares[f"{len(arms) - _MOST_ARMS} other arms"] = segments[arms[_MOST_ARMS:]].sum(axis=1)
    colours = *style.COLOURS, "0.7"
    looks = {arm: {"color": colour, "linewidth": 6} for arm, colour in zip(shares, colours, strict=False)}
    figure, (panel,) = style.Theme(looks, height=1.3 + 0.45 * len(segments)).panels(1, list(shares))
    start = 0 * segments.iloc[:, 0]
    for arm, own in shares.items():
        panel.barh(range(len(segments)), 100 * own, left=100 * start, color=looks[arm]["color"], height=0.6)
        start += own
    panel.set_yticks(range(len(segments)), [style.wrapped(where or "all", 36) for where in segments.index])
    panel.set(xlabel="per cent of the rounds")
    panel.invert_yaxis()
    return figure


def _points(panel: Axes, places: pd.Series, rows: pd.DataFrame, policy: str, bars: bool = True) -> None:
    for place, row in zip(places, rows.to_dict("records"), strict=True):
        if bars:
            panel.vlines(place, row["reward_low"], row["reward_high"], color=_LOOKS[policy]["color"])
        fill = None if wording.is_answered(row) else "white"
        panel.plot(place, row["reward"], markersize=4.5, clip_on=False, markerfacecolor=fill, **_LOOKS[policy])
