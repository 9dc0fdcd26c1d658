"""A second writer in an experiment's folder, and a disk that fills up."""

import pandas as pd
import pytest

from tests.disk import full_at, held_elsewhere
from tests.experiments.own import draw_roughly, files, tiny
from torchbandit import InputError
from torchbandit.experiments import run
from torchbandit.report import write_report


def test_a_second_command_is_refused_while_the_first_plays(tmp_path):
    class Intruder:
        refusals = 0

        def on_cell_start(self):
            with pytest.raises(InputError, match="another command is writing"), held_elsewhere(tmp_path):
                pass
            self.refusals += 1

    run(tiny(), tmp_path, callbacks=(intruder := Intruder()), progress=False)
    assert intruder.refusals == 2

    before = files(tmp_path)
    with held_elsewhere(tmp_path):
        for command in (lambda: run(tiny(), tmp_path, resume=True), lambda: write_report(tmp_path)):
            with pytest.raises(InputError, match="another command is writing"):
                command()
    assert files(tmp_path) == before


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(("size", "name"), [(100, "config.yaml"), (4000, "tfevents"), (4000, r"0\.pt")])
def test_a_run_on_a_full_disk_stops_with_the_cause_and_can_be_resumed(tmp_path, size, name):
    whole, loggers = run(tiny(), progress=False), None if name == "tfevents" else []
    with pytest.raises(InputError, match=f"cannot write .*{name}.*: File too large"), full_at(size):
        run(tiny(), tmp_path, loggers=loggers, progress=False)
    pd.testing.assert_frame_equal(run(tiny(), tmp_path, resume=True, progress=False), whole)


def test_callbacks_hear_of_the_end_though_the_tables_cannot_be_written(tmp_path):
    class Obstacle:
        ended = False

        def on_cell_start(self):
            (tmp_path / "results.csv").mkdir(exist_ok=True)

        def on_experiment_end(self):
            self.ended = True

    with pytest.raises(InputError, match=r"cannot write .*results\.csv"):
        run(tiny(), tmp_path, callbacks=(obstacle := Obstacle()), progress=False)
    assert obstacle.ended


def test_a_report_on_a_full_disk_leaves_the_last_one_whole(tmp_path, monkeypatch):
    draw_roughly(monkeypatch)
    run(tiny(), tmp_path, progress=False)
    write_report(tmp_path, figures=["regret"])
    before = files(tmp_path)
    with pytest.raises(InputError, match=r"cannot write .*regret\.p..: File too large"), full_at(1000):
        write_report(tmp_path, figures=["regret"])
    assert files(tmp_path) == before
