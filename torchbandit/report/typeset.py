"""The comparison as LaTeX and Markdown tables, one for each setting. Every piece of text is escaped here."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from torchbandit.experiments.output.comparison import with_margin
from torchbandit.report import wording

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # a row could begin with the first three, and !` is a ligature
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",
}
_MARKDOWN = re.compile(r"[\\`*\[\]|#!]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is plain
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "~": "&#126;", "$": "&#36;"})


class Maths(str):
    """A cell that is set as mathematics."""


class Section(NamedTuple):
    """A heading and its rows."""

    header: list[str]
    rows: list[list[str]]


def tabulated(compared: pd.DataFrame, metric: str, skipped: pd.DataFrame) -> dict[str, Section]:
    """By setting, the rows of `compare` as text, and then the learners that refused it."""
    tables = {}
    for setting, own in compared.groupby("setting", sort=False):
        style, rows = wording.number_format(own), []
        for row in own.itertuples():
            gain = Maths(with_margin(row.difference, row.difference_margin, f"+{style}"))
            paired = ["", ""] if row.learner == row.reference else [gain, row.reference]
            rows.append([row.learner, Maths(with_margin(row.mean, row.mean_margin, style)), *paired])
        rows += [[name, "refused", "", ""] for name in skipped.loc[skipped["setting"] == setting, "learner"]]
        tables[str(setting)] = Section(["learner", wording.title(metric), "paired difference", "against"], rows)
    return tables


def latex(tables: Mapping[str, Section], note: str) -> str:
    """Bare `tabular`s, for the user's own floats and captions."""
    blocks = []
    for setting, (header, rows) in tables.items():
        title = [rf"\multicolumn{{4}}{{l}}{{{_as_latex(setting)}}} \\"] if setting else []
        first, *rest = (" & ".join(map(_as_latex, row)) + r" \\" for row in (header, *rows))
        lines = [r"\begin{tabular}{lrrl}", *title, r"\toprule", first, r"\midrule", *rest, r"\bottomrule"]
        blocks.append("\n".join([*lines, r"\end{tabular}"]))
    return f"% {note}\n% Needs \\usepackage{{booktabs}}.\n" + "\n\n\\bigskip\n".join(blocks) + "\n"


def markdown(tables: Mapping[str, Section], note: str) -> str:
    blocks = [note]
    for setting, (header, rows) in tables.items():
        first, *rest = ("| " + " | ".join(map(_as_markdown, row)) + " |" for row in (header, *rows))
        blocks += [f"### {_as_markdown(setting)}"] * bool(setting) + ["\n".join([first, "|---|--:|--:|---|", *rest])]
    return "\n\n".join(blocks) + "\n"


def _as_latex(text: str) -> str:
    if isinstance(text, Maths) and text:
        text = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
        return "$" + text.replace("±", r"\pm").replace(",", "{,}").replace("inf", r"\infty") + "$"
    return _on_one_line(text).translate(str.maketrans(_LATEX))


def _as_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _on_one_line(text)).translate(_ENTITIES)


def _on_one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)
