import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.experiments.own import QUICK, ROOT, TABLES, TINY, Flat, Watcher, files, tiny
from torchbandit import oracles, pricers
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.execution.processes import Stopped
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.folder import TIMINGS_VERSION
from torchbandit.io import storage
from torchbandit.roles import ROLES

PAPER = {"builder": "paper_learner", "clusters": 2, "subset_size": 3, "block": 4}
LEARNERS = {"default": {"block": 4}, "paper": PAPER, "quick": QUICK}
CONFIG = tiny(environment=TINY | {"horizon": 48}, learners=LEARNERS, runs=4, wave=2)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    run(CONFIG, folder, progress=False)
    return folder


def stop(folder, at):
    with pytest.raises(Stopped):
        run(CONFIG, folder, callbacks=Watcher(at), progress=False)


@pytest.mark.parametrize(("at", "unfinished"), [(3, 4), (9, 3), (8, 3), (30, 1)])
def test_a_resumed_run_is_the_uninterrupted_one(tmp_path, whole, at, unfinished):
    stop(tmp_path, at)
    watcher = Watcher()
    run(CONFIG, tmp_path, resume=True, callbacks=watcher, progress=False)
    assert watcher.started == ["default", "paper", "quick", "uniform"][-unfinished:]
    for name in (*TABLES, "hindsight.csv"):
        assert (tmp_path / name).read_bytes() == (whole / name).read_bytes()


def test_the_wave_may_change_on_resuming(tmp_path, whole):
    stop(tmp_path, 3)
    run(CONFIG | {"wave": 1}, tmp_path, resume=True, progress=False)
    pd.testing.assert_frame_equal(tables.read(tmp_path / "curves.csv"), tables.read(whole / "curves.csv"), rtol=1e-6)


def test_with_no_checkpoint_it_starts_over(tmp_path, whole):
    shutil.copy(whole / "config.yaml", tmp_path)
    run(CONFIG, tmp_path, resume=True, progress=False)
    assert (tmp_path / "results.csv").read_bytes() == (whole / "results.csv").read_bytes()


def flip_a_byte(folder):
    data = bytearray((folder / "checkpoints/1.pt").read_bytes())
    data[data.index(b"share_of_optimum")] ^= 1
    (folder / "checkpoints/1.pt").write_bytes(data)


@pytest.mark.parametrize(
    ("overrides", "damage", "message"),
    [
        ({"seed": 1}, None, "seed was 0 and is now 1"),
        ({"environment.noise": 0.2}, None, "environment.noise was 0.1 and is now 0.2"),
        ({"learners.paper.zeta": 0.1}, None, "paper.learner.zeta was 0.05 and is now 0.1"),
        ({"learners.more": {}}, None, "more is new"),
        ({}, flip_a_byte, "1.pt is damaged"),
        ({}, lambda folder: (folder / "checkpoints/1.pt").write_bytes(b""), "1.pt is damaged"),
        ({}, lambda folder: shutil.copy(folder / "checkpoints/0.pt", folder / "checkpoints/1.pt"), "1.pt belongs to"),
        ({}, lambda folder: storage.write(folder / "checkpoints/1.pt", "experiment", 99, {}), "format version 99"),
        ({}, lambda folder: (folder / "config.yaml").write_text("runs: 4"), "config.yaml is damaged"),
    ],
)
def test_a_refusal_names_its_cause_and_touches_nothing(tmp_path, whole, overrides, damage, message):
    folder = Path(shutil.copytree(whole, tmp_path / "copy"))
    if damage:
        damage(folder)
    before = files(folder)
    with pytest.raises(InputError, match=re.escape(message)):
        run(CONFIG, folder, overrides=overrides, resume=True)
    assert files(folder) == before


def test_a_finished_folder_opens_though_its_parts_can_no_longer_be_built(tmp_path):
    """Its record names a setting of `Paced` that is gone."""
    fixture = ROOT / "tests/fixtures/experiment_v1"
    folder = shutil.copytree(fixture, tmp_path / "copy")
    for name in TABLES:
        (folder / name).unlink()
    run(folder / "config.yaml", folder, resume=True, progress=False)
    for name in TABLES:
        pd.testing.assert_frame_equal(tables.read(folder / name), tables.read(fixture / name))
    assert json.loads((fixture / "timings.json").read_text())["version"] == TIMINGS_VERSION

    (folder / "checkpoints/0.pt").unlink()
    with pytest.raises(InputError, match=r"cannot resume quick with the settings that it began with.*'most'"):
        run(folder / "config.yaml", folder, resume=True, progress=False)


def test_an_experiment_finishes_with_the_parts_that_it_began_with(tmp_path, whole, monkeypatch):
    stop(tmp_path, 1)
    # A later release: another default part, another default setting, and one more keyword.
    monkeypatch.setitem(ROLES, "oracle", ROLES["oracle"]._replace(default=lambda _: oracles.Thompson()))
    paced = pricers.Paced.__init__
    monkeypatch.setattr(pricers.Paced, "__init__", lambda self, step=0.05, novel=False: paced(self, step))

    run(CONFIG, tmp_path, resume=True, progress=False)
    assert (tmp_path / "results.csv").read_bytes() == (whole / "results.csv").read_bytes()
    assert run(CONFIG, progress=False)["reward"].tolist() != tables.read(whole / "results.csv")["reward"].tolist()
    with pytest.raises(InputError, match=r"default\.learner\.block was 4 and is now None"):
        run(CONFIG, tmp_path, overrides={"learners.default": {}}, resume=True)


def flat_from_a_file(options: Path):
    return Flat(float(options.read_text()))


def test_a_changed_file_of_an_environments_options_is_refused(tmp_path):
    budget, folder = tmp_path / "budget.txt", tmp_path / "out"
    budget.write_text("10")
    config = tiny(environment={"class": flat_from_a_file, "options": budget})
    run(config, folder, progress=False)

    budget.write_text("20")
    with pytest.raises(InputError, match=r"options\.sha256 was"):
        run(config, folder, resume=True, progress=False)
