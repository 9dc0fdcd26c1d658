import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.experiments.own import QUICK, TABLES, Watcher, tiny
from torchbandit import clusterers
from torchbandit.experiments import run
from torchbandit.experiments.output import tables


class Counting(clusterers.OnePerArm):
    """Its loss is how many plays it was last given, and there is none before the 30th."""

    plays = None

    def forward(self, statistics):
        self.plays = statistics.rounds
        return super().forward(statistics)

    def own_metrics(self):
        return {"loss": self.plays} if (self.plays or 0) >= 30 else {}


class Spending:
    def own_metrics(self, learner):
        return {"spent": learner.spent[:, 0].requires_grad_()}


class Giving:
    def __init__(self, metrics):
        self.own_metrics = lambda: metrics


CONFIG = tiny(learners={"quick": QUICK | {"clusterer": Counting}}, wave=2)


def test_they_reach_the_tables_and_tensorboard_and_survive_a_resume(tmp_path):
    results = run(CONFIG, tmp_path / "whole", callbacks=Spending(), progress=False)
    assert results["callback/spent"].tolist() == results["spent_0"].tolist()
    curves = tables.read(tmp_path / "whole/curves.csv").set_index(["learner", "round"]).sort_index()
    assert curves["callback/spent"].tolist() == curves["spent_0"].tolist()
    loss = curves["clusterer/loss"]
    assert loss["uniform"].isna().all() and loss["quick", 24].isna().all() and loss["quick", 96].between(30, 96).all()

    events = EventAccumulator(str(tmp_path / "whole/tensorboard/quick")).Reload()
    logged = {event.step: event.value for event in events.Scalars("clusterer/loss")}
    assert logged == loss["quick"].groupby("round").mean().dropna().to_dict()
    assert events.Scalars("clustering/adjusted_rand_index")[-1].value == 0

    with pytest.raises(KeyboardInterrupt):
        run(CONFIG, tmp_path / "half", callbacks=[Spending(), Watcher(stop_at=2)], progress=False)
    run(CONFIG, tmp_path / "half", callbacks=Spending(), resume=True, progress=False)
    for name in TABLES:
        assert (tmp_path / "half" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0.5], "Giving.own_metrics must return a mapping"),
        ([{"loss": torch.ones(2)}], "'loss' of Giving.own_metrics must be a number, or one for each of 3 runs"),
        ([{"loss": "high"}], "must be an array of numbers"),
        ([{"loss": 1}, {"loss": 2}], "and so does another callback"),
    ],
)
def test_a_bad_one_fails_the_cell_by_name(given, message):
    with pytest.warns(UserWarning, match=re.escape(message)):
        run(tiny(learners={"uniform": {}}), callbacks=[Giving(each) for each in given], progress=False)
