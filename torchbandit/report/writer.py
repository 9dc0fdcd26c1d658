"""From an output folder to its report."""

from pathlib import Path

from matplotlib.figure import Figure

from torchbandit.errors import InputError
from torchbandit.experiments.output import hindsight, tables
from torchbandit.experiments.output.comparison import compare, hindsight_notes, overview, resources
from torchbandit.report import comparisons, curves, files, groups, page, style
from torchbandit.state import storage

_CAPTIONS = {
    "settings": "Each learner's share of OPT in each setting of the grid.",
    "ablation": "Each learner's share of OPT, and its difference from the reference on the same runs.",
    "regret": "Against the part of OPT that is due by each round. A learner that spends early dips below 0.",
    "budget": "The share of each budget that is spent. The dotted diagonal is the even pace.",
    "prices": "The reward that a learner gives up to save a unit of each resource.",
    "clustering": "The error is the share of assigned arms in a wrong cluster; without a truth, sizes are shown.",
    "groups": "How often two arms ended in one cluster. Where there is a truth, each true cluster is a square.",
}
_OVER_ROUNDS = (curves.regret, curves.budget, curves.prices, curves.clustering)
_WITHOUT_A_BUDGET = (curves.regret, curves.clustering)


def write_report(folder: storage.FilePath, *, reference: str | None = None) -> Path:
    """Draw the results in `folder` into its figures/ and report.html, and give that page's path.

    Args:
        reference: the learner that the others are compared with; the first if not given.
    """
    folder = Path(folder)
    results = tables.read(folder / "results.csv", "run", "reward", "regret", "share_of_optimum", "no_op_rate")
    over_rounds = tables.read(folder / "curves.csv", "run", "round", "regret", "unassigned", "clusters")
    grouped = tables.read(folder / "groups.csv", "run", "arm", "cluster", "true_cluster")
    cells = [set(zip(frame["setting"], frame["learner"], strict=True)) for frame in (results, over_rounds, grouped)]
    if not cells[0] == cells[1] == cells[2]:
        raise InputError(f"results.csv, curves.csv and groups.csv in {folder} do not have the same learners")
    fixed = hindsight.read(folder)
    compared, summaries = compare(results, reference), overview(results, reference, fixed)
    looks = style.styles(list(results["learner"].unique()), compared["reference"].iloc[0])

    blocks = [page.paragraph(f"Means of {results['run'].nunique()} runs. Margins, bars and bands are 95% intervals.")]
    with files.styled():
        if len(summaries) > 1:
            blocks.append(_save(comparisons.settings(compared, looks), folder, "settings"))
        for number, (setting, summary) in enumerate(summaries.items(), 1):
            blocks += [page.heading(setting)] * bool(setting) + [page.table(summary)]
            blocks += map(page.paragraph, hindsight_notes(fixed, setting))
            charts = _OVER_ROUNDS if resources(results[results["setting"] == setting]) else _WITHOUT_A_BUDGET
            drawings = [(comparisons.ablation, compared), *((draw, over_rounds) for draw in charts)]
            for draw, frame in [*drawings, (groups.groups, grouped)]:
                figure = draw(frame[frame["setting"] == setting], looks)
                blocks.append(_save(figure, folder, draw.__name__, f"-{number}" * (len(summaries) > 1)))
    for name in ("failures.txt", "config.yaml"):
        if (folder / name).is_file():
            blocks.append(page.listing(name, (folder / name).read_text(encoding="utf-8", errors="replace")))

    return files.write_page(folder, blocks)


def _save(figure: Figure, folder: Path, name: str, suffix: str = "") -> str:
    return files.figure(figure, folder, name, _CAPTIONS[name], suffix)
