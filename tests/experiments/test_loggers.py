import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from tests.experiments.own import QUICK, Watcher, tiny
from torchbandit.experiments import run
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.folder import file_names


def test_tensorboard_shows_the_saved_curves_once_even_after_a_resume(tmp_path):
    config = tiny(wave=2)
    with pytest.raises(KeyboardInterrupt):
        run(config, tmp_path, callbacks=Watcher(stop_at=3), progress=False)
    run(config, tmp_path, resume=True, progress=False)
    events = EventAccumulator(str(tmp_path / "tensorboard/quick")).Reload()
    curves = tables.read(tmp_path / "curves.csv").query("learner == 'quick'")
    rounds = curves.assign(ahead=curves["spent_1"] / 24 - curves["round"] / 96).groupby("round")

    charts = {"regret/cumulative": "regret", "budget/ahead_of_pace_1": "ahead", "clustering/error": "clustering_error"}
    for tag, column in (charts | {"prices/0": "price_0", "budget/no_op_rate": "no_op_rate"}).items():
        assert [event.step for event in events.Scalars(tag)] == list(range(12, 97, 12))
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(list(rounds[column].mean()), abs=1e-5)
    band = [events.Scalars(f"uncertainty/regret/cumulative/{end}")[-1].value for end in ("low", "high")]
    assert band == pytest.approx(list(stats.ttest_1samp(rounds.get_group(96)["regret"], 0).confidence_interval()), 1e-5)

    session = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(session).hparams["clusterer"].string_value == "OnePerArm"


def test_any_name_gets_its_own_folder_inside_the_output(tmp_path):
    run(tiny(learners=dict.fromkeys(["../../a", "a/b", "a|b", ".."], QUICK)), tmp_path / "out", progress=False)
    folders = {path.parent for path in tmp_path.rglob("events.*")}
    assert len(folders) == 5
    assert {folder.parent for folder in folders} == {tmp_path / "out/tensorboard"}


def test_a_long_setting_leaves_room_for_the_learner_in_a_folders_name():
    names = file_names([f"{'é' * 200} {learner}" for learner in ("first", "second")] + ["a", "A", "A-3"])
    assert [name[-6:] for name in names] == [" first", "second", "a", "A-3", "A-3-4"]
    assert len(names[0].encode()) < 130


def test_a_lightning_logger_takes_tensorboards_place(tmp_path):
    from lightning.fabric.loggers import CSVLogger

    logger = CSVLogger(tmp_path / "logs")
    results = run(tiny(), tmp_path / "out", loggers=logger, progress=False)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")["regret/cumulative/quick"].dropna()
    assert logged.iloc[-1] == pytest.approx(results.query("learner == 'quick'")["regret"].mean())
    assert not (tmp_path / "out/tensorboard").exists()


def test_callbacks_get_the_arguments_that_they_name():
    heard = []

    class Listener:
        def on_experiment_start(self, cells):
            heard.append(len(cells))

        def on_log(self, round, learner):
            heard.append((round, learner.round))

        def on_cell_end(self, **everything):
            heard.append((everything["cell"].name, len(everything["results"])))

        def on_experiment_end(self, results):
            heard.append(len(results))

    run(tiny(log_points=2), callbacks=[Listener()], progress=False)
    assert heard == [2, (48, 48), (96, 96), ("quick", 3), (48, 48), (96, 96), ("uniform", 3), 6]
