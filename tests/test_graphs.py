"""On the stand-in device, simulations and commands run through replayed graphs, and give the CPU's results."""

from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchbandit as tb
from benchmarks.operations import count
from torchbandit import kernels
from torchbandit.cli import main
from torchbandit.core.graphs import CaptureWarning, Graphs
from torchbandit.environments import Classification, Drifting, Synthetic
from torchbandit.simulation import Simulation
from torchbandit.testing.stand_in import stand_in
from torchbandit.testing.stand_in_graphs import Graph

ROOT = Path(__file__).parents[1]
PAPER = partial(tb.paper_learner, clusters=2, subset_size=3)

pytestmark = pytest.mark.filterwarnings("error::torchbandit.core.graphs.CaptureWarning")


def small(kind=Synthetic, **settings):
    return kind(6, 2, 3, 2, **{"horizon": 120, "dtype": "float64"} | settings).start(2)


def played(build, world, device, block):
    learner = build(world.problem, runs=2, device=device)
    tally = tb.simulate(learner, world, block)
    return torch.cat([tally.reward[:, None], tally.no_ops[:, None], learner.spent, learner.labels], 1).cpu()


def replays_as_on_the_cpu(build, world=small, block=8):
    """Gives how many graphs were replayed."""
    expected = played(build, world(), "cpu", block)
    with stand_in() as gpu:
        found = played(build, world(), gpu.device, block)
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=0)
    return gpu.kernels["graph"]


def per_arm(**parts):
    return partial(tb.baselines.per_arm, **parts)


@pytest.mark.parametrize("name", ["default", "paper", *tb.baselines.__all__])
def test_the_shipped_learners_are_replayed(name):
    told = {"true_clusters": [small().labels], "true_parameters": [small().coefficients]}.get(name, [])
    build = {"default": tb.Learner, "paper": PAPER}.get(name) or getattr(tb.baselines, name)
    assert replays_as_on_the_cpu(lambda problem, **batch: build(problem, *told, **batch)) >= 16


@pytest.mark.parametrize(
    "world",
    [
        partial(small, Drifting),
        partial(small, distribution="bernoulli"),
        lambda: Classification(torch.arange(240).view(120, 2).sin(), torch.arange(120) % 3).start(2),
    ],
)
def test_the_shipped_environments_are_replayed(world):
    assert replays_as_on_the_cpu(per_arm(), world) >= 16


def test_feedback_waits_for_the_schedule_as_on_the_cpu():
    """The budget is so tight that blocks are shorter than the schedule's patience."""
    assert replays_as_on_the_cpu(per_arm(), partial(small, horizon=400, budget_rate=0.02), block=None) > 400


@pytest.mark.slow
def test_plays_that_overflow_the_estimators_ring_count_as_on_the_cpu():
    parts = {"estimator": tb.estimators.Hierarchical(buffer=30), "schedule": tb.schedules.Geometric(growth=4)}
    assert replays_as_on_the_cpu(partial(tb.Learner, **parts), partial(small, horizon=1200), block=40) > 40


class Keeps(tb.pricers.Pricer):
    """It holds on to what it is given, and reads values."""

    def setup(self):
        super().setup()
        self.seen, self.spent = [], 0

    def update(self, plays, ledger):
        self.seen.append(plays.outcomes)
        self.prices = (ledger.spent - self.spent) / 4 + torch.cat(self.seen, 1).mean().item()
        self.spent = ledger.spent


class Reads(tb.oracles.Greedy):
    def forward(self, posterior, weights, rounds_left):
        return super().forward(posterior, weights * (1 + 0 * weights.sum().item()), rounds_left)


class OwnWorld(Synthetic):
    def contexts(self, round, rounds):
        return super().contexts(int(round), rounds)


class OwnLearner(tb.Learner):
    pass


@pytest.mark.parametrize(
    ("build", "world", "named", "some_replay"),
    [
        (per_arm(pricer=Keeps()), small, "the pricer Keeps", True),
        (per_arm(oracle=Reads()), small, "the oracle Reads", True),
        (per_arm(), partial(small, OwnWorld), "the environment OwnWorld", True),
        (partial(OwnLearner, clusterer=tb.clusterers.OneCluster()), small, "OwnLearner", False),
    ],
)
def test_what_cannot_be_captured_is_named_and_runs_eagerly(build, world, named, some_replay):
    with pytest.warns(CaptureWarning, match=f"{named}.* runs eagerly") as caught:
        assert bool(replays_as_on_the_cpu(build, world)) == some_replay
    assert len(caught) == 1


def test_a_capturable_part_need_not_say_whether_it_draws():
    class Silent(tb.oracles.Greedy):
        capturable = True

    assert replays_as_on_the_cpu(per_arm(oracle=Silent())) >= 16


def test_tensors_that_change_within_a_dict_are_not_replayed():
    class Nests(tb.pricers.Pricer):
        capturable = True

        def setup(self):
            super().setup()
            self.kept = {"costs": self.prices.clone()}

        def update(self, plays, ledger):
            self.kept["costs"] = self.kept["costs"] + plays.outcomes[..., 1:].sum(1)
            self.prices = self.kept["costs"] / 50

    with pytest.warns(CaptureWarning, match="`kept` keeps tensors that change in a list or a dict"):
        replays_as_on_the_cpu(per_arm(pricer=Nests()))


@pytest.mark.parametrize("operations", [1, 150, 700, 1100])
def test_a_capture_that_fails_half_way_leaves_the_state_whole(monkeypatch, operations):
    left, record = [operations], Graph.record

    def failing(graph, *arguments):
        left[0] -= 1
        return record(graph, *arguments) if left[0] else graph.refuse("this card's whim")

    monkeypatch.setattr(Graph, "record", failing)
    with pytest.warns(CaptureWarning, match="goes on eagerly: this card's whim"):
        replays_as_on_the_cpu(tb.Learner, partial(small, horizon=64))


def test_a_part_that_is_swapped_in_mid_run_is_not_replayed_as_the_old_one():
    def rewards(device):
        world = small().to(device)
        simulation = Simulation(learner := per_arm()(world.problem, runs=2, device=device), world, 8)
        while learner.round < 120:
            simulation.play_block()
            if learner.round == 64:
                learner.oracle = tb.oracles.Indifferent().bind(learner.problem, learner.oracle.stream)
                learner.note_news()
        return simulation.tally.reward.cpu()

    with stand_in() as gpu:
        torch.testing.assert_close(rewards(gpu.device), rewards("cpu"))


def test_a_step_may_swap_its_tensors_and_flip_a_flag():
    def step():
        state.update(a=state["b"][:], b=state["a"] + state["b"], odd=not state["odd"])

    with stand_in() as gpu:
        state = {"a": torch.zeros(1, device=gpu.device), "b": torch.ones(1, device=gpu.device), "odd": False}
        graphs = Graphs(gpu.device)
        for _ in range(11):
            graphs.run(step, [state])
        assert (state["a"].item(), state["b"].item(), state["odd"], graphs.replays) == (89, 144, True, 9)


@pytest.mark.slow
def test_a_wave_of_base_makes_at_most_40_000_launches():
    launches, replays, _ = count(runs=None)[0]["total"]
    assert replays > 600 and launches <= 40_000


@pytest.mark.slow
def test_a_small_wave_stays_within_that_count_with_its_captures():
    launches, replays, captured = count(runs=2)[0]["total"]
    assert replays > 600 and launches + captured <= 40_000


def test_the_papers_learner_makes_at_most_3_launches_a_round():
    with stand_in() as gpu:
        world = Synthetic(horizon=1000, budget_rate=0.9).start(2).to(gpu.device)
        simulation = Simulation(PAPER(world.problem, runs=2, device=gpu.device), world, block=1)
        for _ in range(9 + 4):  # the forced rounds, and those that rehearse and capture
            simulation.play_block()
        gpu.kernels.clear()
        for _ in range(200):
            simulation.play_block()
        assert gpu.kernels == {"graph": 400}


def command_gives_the_cpus_results(tmp_path, *words):
    def results(device):
        assert main([*words, "--runs=2", "--quiet", f"--device={device}", f"--out={tmp_path / str(device)[:3]}"]) == 0
        return pd.read_csv(tmp_path / str(device)[:3] / "results.csv")

    with kernels.disabled():  # a loop rounds float32 in its own way, which tips a tie now and then
        expected = results("cpu")
    with stand_in() as gpu:
        pd.testing.assert_frame_equal(results(gpu.device), expected, rtol=1e-4)
    return gpu.kernels["graph"]


@pytest.mark.slow
def test_run_replays_base(tmp_path):
    assert command_gives_the_cpus_results(tmp_path, "run", str(ROOT / "configs/base.yaml")) > 1000


@pytest.mark.slow
def test_replay_replays_zeroeval(tmp_path):
    if not (folder := ROOT.parent / "shared/data/zeroeval").exists():
        pytest.skip("needs the table zeroeval in ../shared/data")
    files = str(folder / "outcomes.csv.gz"), f"--contexts={folder / 'contexts.csv.gz'}"
    assert command_gives_the_cpus_results(tmp_path, "replay", *files, "--budget-share=0.25") > 1000
