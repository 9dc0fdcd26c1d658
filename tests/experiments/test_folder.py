import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.experiments.own import QUICK, ROOT, TABLES, Watcher, files, tiny
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.execution.record import Record
from torchbandit.experiments.execution.stopping import Stopped
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.folder import CHECKPOINT_VERSION, TIMINGS_VERSION
from torchbandit.experiments.planning.cells import plan
from torchbandit.experiments.planning.config import load
from torchbandit.state import storage

PAPER = {"builder": "paper_learner", "clusters": 2, "subset_size": 4, "block": 4}
CONFIG = tiny(learners={"default": {"block": 4}, "paper": PAPER, "quick": QUICK}, runs=4, wave=2)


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
    for name in TABLES:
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
        ({}, lambda folder: storage.write(folder / "checkpoints/1.pt", "experiment", 2, {}), "format version 2"),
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


def test_a_folder_of_format_1_opens():
    fixture = ROOT / "tests/fixtures/experiment_v1"
    cell = plan(load(fixture / "config.yaml"))[0]
    record = Record(**storage.read(fixture / "checkpoints/0.pt", "experiment", CHECKPOINT_VERSION)["record"])
    for table in (tables.results, tables.curves, tables.groups):
        saved = tables.read(fixture / f"{table.__name__}.csv").query("learner == 'quick'")
        pd.testing.assert_frame_equal(table(cell, record), saved, check_dtype=False)
    assert tables.read(fixture / "comparison.csv")["reference"].tolist() == ["quick", "quick"]
    assert json.loads((fixture / "timings.json").read_text())["version"] == TIMINGS_VERSION
