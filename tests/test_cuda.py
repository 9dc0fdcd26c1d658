"""A GPU gives the CPU's results."""

from functools import partial

import pytest
import torch

import torchbandit as tb
from tests.parts import EVERY_PART
from torchbandit.cli import main
from torchbandit.core.stream import Stream
from torchbandit.environments import Synthetic
from torchbandit.simulation import Simulation

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def build(name, device):
    environment = Synthetic(8, 2, 3, 2, horizon=400, dtype="float64").start(3)
    role, make = EVERY_PART[name]
    return tb.Learner(environment.problem, 3, device=device, **{role: make(environment)}), environment.to(device)


def test_streams_give_the_same_bits():
    assert torch.equal(Stream(1, 4).coarse(5, 7), Stream(1, 4).cuda().coarse(5, 7).cpu())
    assert torch.equal(Stream(1, 4).uniform(5, 7), Stream(1, 4).cuda().uniform(5, 7).cpu())


@pytest.mark.parametrize("name", EVERY_PART)
def test_a_simulation_matches_the_cpu(name):
    cpu, cuda = (tb.simulate(*build(name, device)).reward.cpu() for device in ("cpu", "cuda"))
    assert torch.allclose(cpu, cuda, rtol=1e-6)


@pytest.mark.filterwarnings("error::torchbandit.core.graphs.CaptureWarning")
@pytest.mark.parametrize("block", [None, 1])
@pytest.mark.parametrize("make", [tb.Learner, partial(tb.paper_learner, clusters=2), tb.baselines.per_arm])
def test_replayed_graphs_give_the_eager_results(make, block):
    def reward(eager):
        environment = Synthetic(8, 2, 3, 2, horizon=400, dtype="float64").start(3)
        return tb.simulate(make(environment.problem, runs=3, device="cuda"), environment, block, eager=eager).reward

    assert torch.allclose(reward(eager=False), reward(eager=True), rtol=1e-6)


@pytest.mark.parametrize("name", EVERY_PART)
def test_nothing_waits_between_refits(name):
    learner, environment = build(name, "cuda")
    Simulation(learner, environment, 50).play_block()
    learner.timetable.next_refit = float("inf")
    torch.cuda.set_sync_debug_mode("error")
    try:
        for block in (1, 20):
            Simulation(learner, environment, block, eager=True).play_block()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert learner.round == 71


def test_the_optimum_matches_the_cpu():
    cpu, cuda = (build("Greedy", device)[1].optimum().value.cpu() for device in ("cpu", "cuda"))
    assert torch.allclose(cpu, cuda, rtol=1e-3)


def test_a_checkpoint_moves_between_devices(tmp_path):
    learner, environment = build("Greedy", "cuda")
    Simulation(learner, environment, 50).play_block()
    learner.save(tmp_path / "learner.pt")
    contexts = environment.contexts(50, 10)[0]
    assert torch.equal(tb.Learner.load(tmp_path / "learner.pt").act(contexts).arms, learner.act(contexts).arms.cpu())


def test_the_doctor_passes_it(capsys):
    assert main(["doctor", "--device=cuda", "--runs=2", "--rounds=100"]) == 0, capsys.readouterr().out
