"""From an output folder to its report."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.comparison import hindsight_notes, overview, with_margin
from torchbandit.experiments.output.folder import file_names
from torchbandit.io import storage
from torchbandit.io.storage import claimed
from torchbandit.report import files, gallery, page, style, sweeps, typeset, wording
from torchbandit.report.saved import Saved


def write_report(
    folder: storage.FilePath,
    *,
    reference: str | None = None,
    figures: Sequence[str] | None = None,
    metric: str | None = None,
    learners: Sequence[str] | None = None,
    size: float | tuple[float, float] | None = None,
) -> Path:
    """Write the results in `folder` as figures/, comparison.tex, comparison.md and report.html. Gives the last path.

    Args:
        reference: the learner that all others are compared with. If not given, an ablation is compared with the
            learner that it changes, and the rest with the first.
        figures: the kinds to draw, or "all". The default is all for up to three settings, and `sweep`, `settings`
            and `ablation` for more.
        metric: the column of results.csv to compare. The default is the share of OPT, and sweeps then show regret and
            the clustering error too.
        learners: those to show, in this order.
        size: each figure's width in inches, or its width and height.
    """
    folder, shown = Path(folder), _listed(learners)
    saved = Saved(folder, shown and [*shown, *filter(None, [reference])])
    with claimed(folder):
        return _write(saved, reference, figures, metric, size)


def _write(
    saved: Saved,
    reference: str | None,
    figures: Sequence[str] | None,
    metric: str | None,
    size: float | tuple[float, float] | None,
) -> Path:
    folder, compared = saved.folder, saved.compared(reference, metric or wording.SHARE)
    summaries = overview(saved.results, reference, saved.hindsight)
    theme = style.Theme(style.looks(saved.everyone, reference or saved.everyone[0]), *_size(size))
    drawer = gallery.Gallery(saved, compared, theme, _kinds(_listed(figures), len(summaries)), metric)
    means = f"Means of {saved.results['run'].nunique()} runs"
    _write_tables(saved, reference, metric or wording.SHARE, f"{means}, with the half-widths of 95% intervals.")

    blocks = [page.paragraph(f"{means}. Margins, bars and bands are 95% intervals.")]
    if len(saved.skipped):
        blocks += [page.paragraph("These learners refused a setting."), page.table(saved.skipped)]
    with files.styled():
        found = sweeps.find(saved.results)
        blocks += _save(drawer.across_settings(found), folder)
        blocks += _slopes(sweeps.slopes(found), folder)
        suffixes = file_names(name.replace(", ", "_").replace(" ", "_") for name in summaries)
        for (setting, summary), suffix in zip(summaries.items(), suffixes, strict=True):
            blocks += [page.heading(setting)] * bool(setting) + [page.table(summary)]
            blocks += map(page.paragraph, hindsight_notes(saved.hindsight, setting))
            blocks += _save(drawer.of_setting(setting), folder, f"-{suffix}" * (saved.settings > 1))
    if not figures and len(summaries) > gallery.FEW_SETTINGS:
        blocks.append(
            page.paragraph("With --figures all, each setting also has its regret, budgets, prices and clusters.")
        )
    for name in ("failures.txt", "config.yaml"):
        if (folder / name).is_file():
            blocks.append(page.listing(name, (folder / name).read_text(encoding="utf-8", errors="replace")))
    return files.write_page(folder, blocks)


def _write_tables(saved: Saved, reference: str | None, metric: str, note: str) -> None:
    tabulated = typeset.tabulated(saved.compared(reference, metric, with_hindsight=True), metric, saved.skipped)
    files.write_text(saved.folder / "comparison.tex", typeset.latex(tabulated, note))
    files.write_text(saved.folder / "comparison.md", typeset.markdown(tabulated, note))


def _slopes(slopes: pd.DataFrame, folder: Path) -> list[str]:
    if slopes.empty:
        return []
    tables.write(slopes, folder / "slopes.csv")
    texts = [with_margin(row.slope, row.slope_margin, ".2f") for row in slopes.itertuples()]
    along = ("against " + slopes["key"] + ", " + slopes["setting"]).str.removesuffix(", ")
    wide = slopes.assign(text=texts, along=along).pivot(index="learner", columns="along", values="text")
    wide = wide.loc[slopes["learner"].unique(), along.unique()].fillna("").rename_axis(columns=None)
    return [page.paragraph("The slopes of log regret are these."), page.table(wide.reset_index())]


def _save(drawings: Iterable[gallery.Drawn], folder: Path, suffix: str = "") -> list[str]:
    return [
        files.figure(figure, folder, kind, gallery.CAPTIONS[kind], file_names([name])[0] + suffix)
        for kind, name, figure in drawings
    ]


def _kinds(chosen: list[str], settings: int) -> Sequence[str]:
    for kind in chosen:
        checks.choice("figures", kind, *gallery.CAPTIONS, "all")
    if "all" in chosen or (not chosen and settings <= gallery.FEW_SETTINGS):
        return list(gallery.CAPTIONS)
    return chosen or gallery.COMPARISONS


def _size(size: float | Sequence[float] | None) -> list[float]:
    lengths = list(size) if isinstance(size, tuple | list) else [] if size is None else [size]
    if len(lengths) > 2:
        raise InputError(f"size must be a width, or a width and a height, got {size!r}")
    names = ("the width in inches", 2.5), ("the height in inches", 1.5)
    return [checks.number(name, length, least, 40) for (name, least), length in zip(names, lengths, strict=False)]


def _listed(names: Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
