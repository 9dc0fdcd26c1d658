"""A wave is sized by the memory that is free, once."""

import pytest
import torch

from tests.experiments.own import QUICK, Watcher, tiny
from torchbandit import limits
from torchbandit.experiments import run
from torchbandit.experiments.execution.processes import Stopped
from torchbandit.experiments.planning import footprint
from torchbandit.experiments.planning.cells import Cell, plan
from torchbandit.experiments.planning.config import load
from torchbandit.simulation import Simulation, simulate
from torchbandit.testing.stand_in import stand_in

GPU = torch.device("cuda")  # it is only named


def cell_of(learner, **environment):
    return plan(load({"environment": environment, "learners": {"one": learner}}))[0]


@pytest.fixture
def waves(monkeypatch):
    """The learner and the runs of each wave that begins."""
    begun, start = [], Cell.start

    def noted(cell, runs, seed, device):
        begun.extend([] if device.type == "cpu" else [(cell.learner, runs.start, runs.stop)])
        return start(cell, runs, seed, device)

    monkeypatch.setattr(Cell, "start", noted)
    return begun


@pytest.mark.parametrize(
    ("learner", "environment"),
    [
        ({"estimator": {"buffer": 512}, "schedule": "Once"}, {"arms": 4, "features": 32}),
        ({"estimator": "ClusterRidge", "clusterer": "OneCluster"}, {"arms": 2, "features": 64, "resources": 1}),
    ],
    ids=["the default estimator", "the memory's outer products"],
)
@pytest.mark.slow
def test_the_estimate_covers_a_measured_peak(learner, environment):
    cell = cell_of(learner, **environment)
    with stand_in() as gpu:
        simulation = Simulation(player := cell.start(range(1), 0, gpu.device), cell.environment, cell.footprint.block)
        for _ in range(5):  # long enough for the buffer to overflow
            simulation.play_block()
            if player.round == 3 * cell.footprint.block:
                player.refit()
        player.refit()
    assert gpu.peak <= cell.footprint.peak_bytes(gpu.device) <= 2.5 * gpu.peak


def test_the_estimate_covers_the_merging_of_many_clusters():
    cell = cell_of({"estimator": "ShrunkToCluster"}, arms=9, features=24, horizon=64)
    with stand_in() as gpu:
        learner = cell.start(range(1), 0, gpu.device)
        simulate(learner, cell.environment, eager=True)
        learner.clusterer.memberships = torch.eye(9, 16, dtype=torch.float64, device=gpu.device)[None]
        learner.refit()
    assert gpu.peak <= cell.footprint.peak_bytes(gpu.device) <= 2.5 * gpu.peak


def test_a_wave_grows_with_memory_until_a_learner_would_refuse_it():
    sizes = cell_of({}, features=64).footprint
    small, large, endless = (sizes.runs_within(memory, GPU) for memory in (2**30, 2**33, 2**50))
    assert 1 < 7 * small < large < endless
    limits.check_models("a wave", 100, 64, 4, endless)
    assert sizes.runs_within(0, GPU) == 1
    assert cell_of({"clusterer": "CLUB"}, arms=1000).footprint.runs_within(2**50, GPU) * 1000**2 <= limits.MEMBERSHIPS


def test_processes_on_a_cpu_share_what_is_free(monkeypatch):
    for free, neighbours, expected in [(2**40, 2, 2**30), (2**30, 2, 2**28), (None, 2, 2**30)]:
        monkeypatch.setattr(footprint, "free_bytes", lambda device, free=free: free)
        assert footprint.bytes_for_a_wave(torch.device("cpu"), neighbours) == expected


@pytest.mark.parametrize("later", [0.7, 100])
@pytest.mark.slow
def test_a_resumed_experiment_keeps_its_waves(tmp_path, waves, later):
    quick = QUICK | {"pricer": "FixedPrices", "block": 48}
    config = tiny(learners={"quick": quick, "uniform": quick}, runs=5)
    for_two = int(5.5 * plan(load(config))[0].footprint.peak_bytes(GPU))
    with stand_in() as gpu:
        config["device"], gpu.mem_get_info = gpu.device, lambda device: (for_two, gpu.memory)
        with pytest.raises(Stopped):
            run(config, tmp_path, callbacks=Watcher(1), progress=False)
        assert waves == [("quick", 0, 2), ("quick", 2, 4), ("quick", 4, 5)]
        gpu.mem_get_info = lambda device: (int(later * for_two), gpu.memory)
        run(config, tmp_path, resume=True, progress=False)
    assert waves[3:] == [("quick", 4, 5), ("uniform", 0, 2), ("uniform", 2, 4), ("uniform", 4, 5)]
