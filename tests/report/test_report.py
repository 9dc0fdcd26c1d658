import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.experiments.own import QUICK, ROOT, Flat, draw_roughly, tiny
from torchbandit.cli import main
from torchbandit.environments import Classification
from torchbandit.errors import InputError
from torchbandit.experiments import compare, run
from torchbandit.experiments.output import tables
from torchbandit.report import comparisons, curves, groups, style, write_report

FIXTURE = ROOT / "tests/fixtures/experiment_v1"
FIGURES = ("ablation", "regret", "budget", "prices", "clustering", "groups")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_results_of_format_1_are_drawn_from_the_csv_files_alone(tmp_path):
    for path in FIXTURE.glob("*.csv"):
        shutil.copy(path, tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    for name in FIGURES:
        assert (tmp_path / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    links = Page(tmp_path / "report.html").links
    assert len(links) == len(FIGURES)
    assert all(link.startswith("data:image/png") for link in links)


def test_names_stay_text_with_one_run_several_settings_and_no_truth(tmp_path, monkeypatch):
    draw_roughly(monkeypatch)
    names = ["<script>alert(1)</script>", r"_$\frac{$ 名"]
    config = tiny(environment=Flat, learners=dict.fromkeys(names, QUICK), runs=1, grid={"environment.budget": [5, 8]})
    run(config, tmp_path, progress=False)
    page = Page(write_report(tmp_path, reference=names[1]))
    assert "script" not in page.tags
    assert {*names, "budget=8"} <= set(page.texts)
    assert {"settings.pdf", "regret-budget=8.png"} <= {path.name for path in (tmp_path / "figures").iterdir()}


def test_the_page_has_the_fixed_policies(tmp_path, monkeypatch):
    draw_roughly(monkeypatch)
    world = Classification([[1.0]] * 8, list("abbbabbb"))
    run(tiny(environment=world, learners={"uniform": {}}, runs=2), tmp_path, progress=False)
    texts = Page(write_report(tmp_path)).texts
    assert {"best single arm", "best fixed mix", "0.7500 ± 0.0000", "The best single arm is b."} <= set(texts)


def test_figures_show_the_saved_numbers():
    rows, results = tables.read(FIXTURE / "curves.csv"), tables.read(FIXTURE / "results.csv")
    looks = style.Theme(style.looks(list(rows["learner"].unique()), "quick"))
    means = rows[rows["learner"] == "quick"].groupby("round").mean(numeric_only=True)
    drawn = {
        curves.regret: means["regret"],
        curves.budget: means["spent_0"] / means["budget_0"],
        curves.prices: means["price_0"],
        curves.clustering: means["clustering_error"],
    }
    for draw, expected in drawn.items():
        np.testing.assert_allclose(draw(rows, looks).axes[0].lines[0].get_xydata(), expected.reset_index())
    bars = comparisons.ablation(compare(results), looks).axes[0].patches
    shares = results.groupby("learner", sort=False)["share_of_optimum"].mean()
    assert [bar.get_width() for bar in bars] == pytest.approx(list(shares))


def test_groups_worked_by_hand():
    # Sorted by the truth, the first run found [7, 7, 3] and the second [1, none, 1].
    rows = pd.DataFrame({"learner": "a", "run": [0, 0, 0, 1, 1, 1], "arm": list("xyzxyz")})
    rows = rows.assign(cluster=[3, 7, 7, 1, -1, 1], true_cluster=[1, 0, 0, 0, 0, 1])
    for in_any_order in (rows, rows.sort_values("arm")):
        shown = groups.groups(in_any_order, style.Theme({})).axes[0].images[0].get_array()
        assert shown.tolist() == [[1, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 1]]


@pytest.mark.parametrize("name", ["curves.csv", "groups.csv"])
def test_a_repeated_row_is_refused(tmp_path, name):
    folder = Path(shutil.copytree(FIXTURE, tmp_path / "copy"))
    rows = tables.read(folder / name)
    tables.write(pd.concat([rows, rows[:1]]), folder / name)
    with pytest.raises(InputError, match=f"{name} is damaged"):
        write_report(folder)


def test_a_folder_without_whole_results_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*results\.csv"):
        write_report(tmp_path)
    folder = Path(shutil.copytree(FIXTURE, tmp_path / "copy"))
    tables.write(tables.read(folder / "curves.csv").query("learner == 'uniform'"), folder / "curves.csv")
    with pytest.raises(InputError, match="do not have the same learners"):
        write_report(folder)
