import shutil

import pandas as pd
import pytest
from matplotlib.image import imread

from tests.experiments.own import QUICK, TINY, draw_roughly, tiny
from torchbandit.cli import main
from torchbandit.experiments import run
from torchbandit.experiments.output import tables
from torchbandit.report import comparisons, gallery, style, typeset, write_report


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    paper = {"builder": "paper_learner", "clusters": 2, "subset_size": 3, "clusterer": "OneCluster", "block": 8}
    learners, ablate = {"quick": QUICK, "paper": paper}, {"paper": {"oracle": ["Greedy"]}}
    config = tiny(environment=TINY, learners=learners, ablate=ablate, grid={"environment.horizon": [16, 64]})
    with pytest.warns(UserWarning, match="horizon=16: .* is skipped"):
        run(config, folder := tmp_path_factory.mktemp("played"), progress=False)
    return folder


@pytest.fixture
def folder(played, tmp_path):
    return shutil.copytree(played, tmp_path / "copy")


def drawn(folder):
    return {path.stem for path in folder.glob("figures/*.png")}


def rows(folder):
    lines = (folder / "comparison.md").read_text(encoding="utf-8").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]


def test_a_grids_files_say_their_setting_and_its_tables_their_pairs(folder, monkeypatch):
    draw_roughly(monkeypatch)
    monkeypatch.setattr(gallery, "FEW_SETTINGS", 1)
    assert "forced plays" in write_report(folder).read_text(encoding="utf-8")
    assert drawn(folder) == {
        "settings",
        *(f"{metric}_by_horizon" for metric in ("regret", "share_of_optimum", "clustering_error")),
        *(f"ablation-horizon={horizon}" for horizon in (16, 64)),
    }
    assert ["paper", "refused", "", ""] in rows(folder)
    shares = tables.read(folder / "results.csv").query("setting == 'horizon=64'").groupby("learner")["share_of_optimum"]
    _, _, gain, against = [row for row in rows(folder) if row[0] == "oracle=Greedy"][-1]
    assert (gain[:6], against) == (f"{shares.mean()['oracle=Greedy'] - shares.mean()['paper']:+.3f}", "paper")
    assert tables.read(folder / "slopes.csv", "slope")["learner"].tolist() == ["quick", "uniform"]


def test_the_user_chooses_figures_metric_learners_and_size(folder):
    flags = ["--figures", "sweep", "--metric", "reward", "--learners", "uniform", "quick", "--size", "3.3x2"]
    assert main(["report", str(folder), *flags]) == 0
    assert drawn(folder) == {"reward_by_horizon"}
    assert imread(folder / "figures/reward_by_horizon.png").shape[:2] == (400, 660)
    header, first, second = rows(folder)[:3]
    assert (header[1], first[0], second[0], second[3]) == ("reward", "uniform", "quick", "uniform")
    assert "paper" not in (folder / "comparison.tex").read_text(encoding="utf-8")


def test_a_learner_that_lacks_the_metric_is_no_reference(folder):
    results = tables.read(folder / "results.csv")
    tables.write(results.assign(loss=results["reward"].where(results["learner"] != "quick")), folder / "results.csv")
    write_report(folder, metric="loss", figures="metrics")
    assert [(row[0], row[3]) for row in rows(folder)[-3:]] == [
        ("paper", ""),
        ("oracle=Greedy", "paper"),
        ("uniform", "paper"),
    ]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--figures=regrets", "figures must be one of sweep"),
        ("--metric=regert", "did you mean 'regret'?"),
        ("--learners=quik", "did you mean 'quick'?"),
        ("--size=wide", "such as 3.3"),
        ("--size=800x600", "width in inches must be at least 2.5 and at most 40"),
    ],
)
def test_a_bad_choice_is_named_before_anything_is_written(folder, capsys, flag, message):
    before = set(folder.iterdir())
    assert main(["report", str(folder), flag]) == 2
    assert message in capsys.readouterr().err and set(folder.iterdir()) == before


def test_intervals_are_drawn_whole_and_to_one_scale():
    gains, margins = [0, -0.002, -0.01, -0.09, -0.5], [0, 0.001, 0.004, 0.08, 0.02]
    table = pd.DataFrame({"learner": list("abcde"), "reference": "a", "mean": 0.5, "mean_margin": 0.1})
    panel = comparisons.ablation(table.assign(difference=gains, difference_margin=margins), style.Theme({})).axes[1]
    ends = [panel.transLimits.transform(panel.transScale.transform(line.get_xydata())) for line in panel.lines[3:9:2]]
    assert all(0 < left < right < 1 for (left, _), (right, _) in ends)
    widths = [right - left for (left, _), (right, _) in ends]
    assert [width / widths[0] for width in widths] == pytest.approx([1, 4, 80])
    assert [line.get_marker() for line in panel.lines[2::2]] == list("oooo<")


def test_names_stay_text_in_latex_and_markdown():
    name = "[a](b) <i>|\\input{x}\n50% & $y_1$ _z_ --"
    table = {name: typeset.Section(["a"] * 4, [[name, typeset.Maths("-1,200 ± 1.50e-05"), "", ""]])}
    assert (
        r"{[}a{]}(b) \textless{}i\textgreater{}\textbar{}\textbackslash{}input\{x\} 50\% \& \$y\_1\$ \_z\_ -{}-{}"
        r" & $-1{,}200 \pm 1.50 \times 10^{-5}$ &  &  \\"
    ) in typeset.latex(table, "").splitlines()
    escaped = r"\[a\](b) &lt;i&gt;\|\\input{x} 50% &amp; &#36;y_1&#36; \_z\_ --"
    assert {f"### {escaped}", f"| {escaped} | -1,200 ± 1.50e-05 |  |  |"} < set(typeset.markdown(table, "").split("\n"))
