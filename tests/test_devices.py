"""Off the CPU, on the stand-in device, learners and experiments give the CPU's results."""

import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.experiments.own import QUICK, TINY, Watcher, tiny
from torchbandit.cli import main
from torchbandit.environments import Drifting, Synthetic
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.execution import shard
from torchbandit.experiments.execution.processes import Stopped
from torchbandit.testing.stand_in import stand_in


@pytest.fixture
def gpu():
    with stand_in() as device:
        yield device


class Hoarder(tb.oracles.Greedy):
    """Keeps state in each of the ways that a user's part may. None of it exists before its first call."""

    def setup(self):
        self.register_buffer("late", None)
        self.history, self.weight = {"weights": []}, torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
        self.optimizer = torch.optim.Adam([self.weight])

    def forward(self, belief, weights, rounds_left):
        self.late = weights.clone() if self.late is None else self.late + weights
        self.history["weights"].append(weights.clone())
        self.weight.grad = torch.stack(self.history["weights"]).sum().view(1)
        self.optimizer.step()
        return super().forward(belief, weights + 0.01 * self.late + self.weight.detach(), rounds_left)


def one_cluster(**parts):
    """The search for clusters takes half of the time, so only the default is tested with it."""
    return lambda problem, **batch: tb.Learner(problem, clusterer=tb.clusterers.OneCluster(), **parts, **batch)


LEARNERS = {
    "default": tb.Learner,
    "paper": lambda problem, **batch: tb.paper_learner(problem, clusters=2, subset_size=3, **batch),
    "neural": one_cluster(estimator=tb.estimators.Neural(buffer=20, steps=2), chooser=tb.choosers.InverseGap()),
    "own": one_cluster(oracle=Hoarder()),
}


def world(device="cpu"):
    return Synthetic(**TINY | {"horizon": 48}).start(2).to(device)


def play(learner, until):
    """Each block's costs come at once, and its rewards after the next decision. Gives the arms."""
    environment, arms = world(learner.device), []

    def outcomes(decision):
        return environment.outcomes(decision.round, decision.arms, decision.contexts)[0]

    while learner.round < until:
        earlier = list(learner.pending.decisions.values())
        decision = learner.act(*environment.contexts(learner.round, 12))
        for each in earlier:
            learner.observe(each, rewards=outcomes(each)[..., 0])
        learner.observe(decision, consumption=outcomes(decision)[..., 1:])
        arms.append(decision.arms.tolist())
    return arms


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_decides_as_on_the_cpu_and_a_state_loads_across_devices(name):
    def build(device):
        return LEARNERS[name](world().problem, runs=2, device=device)

    here, back = build("cpu"), build("cpu")
    first = play(here, 36)
    with stand_in() as gpu:
        there, loaded = build(gpu.device), build(gpu.device)
        assert play(there, 36) == first
        back.load_state_dict(there.state_dict())
        torch.nn.Sequential(loaded).load_state_dict(torch.nn.Sequential(here).state_dict())
        last, prices = play(loaded, 48), loaded.prices.cpu()
    assert last == play(here, 48) == play(back, 48)
    assert torch.allclose(prices, here.prices, rtol=1e-3)


def test_a_part_alone_keeps_its_device_when_it_loads(gpu):
    here, there = (LEARNERS["own"](world().problem, runs=2, device=device) for device in ("cpu", gpu.device))
    play(here, 12)
    there.oracle.load_state_dict(here.oracle.state_dict())
    assert there.oracle.late.device == there.oracle.history["weights"][0].device == gpu.device


def test_an_experiment_resumes_in_mid_wave(tmp_path):
    learners = {"default": {"block": 12}, "uniform": {"block": 36}}
    config = tiny(environment=TINY | {"horizon": 36, "budget_rate": 0.5}, learners=learners)
    with stand_in() as gpu:
        there = config | {"device": gpu.device}
        with pytest.raises(Stopped):
            run(there, tmp_path, callbacks=Watcher(1), progress=False)  # it stops a block later
        resumed = run(there, tmp_path, resume=True, progress=False)
    pd.testing.assert_frame_equal(resumed, run(config, progress=False), rtol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"distribution": "bernoulli", "dtype": "float64"}])
def test_the_simulator_draws_the_same_numbers_off_the_cpu(settings):
    def drawn(environment, device, seed, blocks):
        environment.start(2, seed).to(device)
        for round, rounds in blocks:
            contexts = environment.contexts(round, rounds)[0]
            arms = torch.zeros(2, rounds, dtype=torch.long, device=device)
            yield contexts.tolist(), environment.outcomes(round, arms, contexts[:, :, 0])[0].tolist()
            contexts.zero_()  # an agent from outside may

    environment = Synthetic(3, 2, 2, 1, horizon=5000, **settings)
    plays = [(0, [(0, 3), (0, 3), (3, 600), (4500, 2), (2, 1), (4999, 4)]), (1, [(4999, 1)])]
    expected = [list(drawn(environment, "cpu", *each)) for each in plays]
    with stand_in() as gpu:
        assert [list(drawn(environment, gpu.device, *each)) for each in plays] == expected


@pytest.mark.parametrize("kind", [Synthetic, Drifting])
def test_the_optimum_of_a_wave_is_solved_at_once(kind, monkeypatch):
    from torchbandit import knapsack
    from torchbandit.environments import synthetic

    monkeypatch.setattr(synthetic, "_CELLS_AT_ONCE", 1)  # on the CPU, a run at a time
    environment, batches, solve = kind(arms=4, features=2).start(3), [], knapsack.solve
    monkeypatch.setattr(knapsack, "solve", lambda *problem: batches.append(len(problem[0])) or solve(*problem))
    expected = torch.stack(environment.optimum())
    for memory in (2**30, 3 * 2**20):
        with stand_in(memory) as gpu:
            found = torch.stack(kind(arms=4, features=2).start(3).to(gpu.device).optimum()).cpu()
        assert torch.allclose(found, expected, rtol=1e-5)
    assert batches == [1, 1, 1, 3, 1, 1, 1]


def test_a_timing_waits_for_the_device(gpu, monkeypatch):
    monkeypatch.setattr("time.perf_counter", lambda: gpu.waits)  # time passes only while the device is waited for
    seconds = {}
    with shard.Stopwatch(seconds, gpu.device)("learner"):
        pass
    assert seconds == {"learner": 1}
    run(tiny(learners={"uniform": {"block": 96}}, device=gpu.device), progress=False)
    assert gpu.waits > 2


@pytest.mark.parametrize("name", ["mps", "mps:0", torch.device("mps")])
def test_mps_is_refused_even_where_it_works(name, monkeypatch, tmp_path, capsys):
    problem, empty = world().problem, torch.empty
    monkeypatch.setattr(torch, "empty", lambda *sizes, device=None, **options: empty(*sizes, **options))
    with pytest.raises(InputError, match="MPS has no float64"):
        tb.Learner(problem, device=name)
    with pytest.raises(InputError, match="MPS has no float64"):
        run(tiny(learners={"quick": QUICK}, device=name, devices=2))
    for command in (["demo", "--out", str(tmp_path / "out")], ["doctor"]):
        assert main([*command, "--device", str(name)]) == 2
        assert "MPS has no float64" in capsys.readouterr().err
