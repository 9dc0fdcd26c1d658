"""A size past its limit is refused by name, before the memory is asked for."""

import sys
from pathlib import Path

import pytest

import torchbandit as tb
from torchbandit.environments import Classification, Drifting, Synthetic
from torchbandit.experiments.planning import cells, config, notation

HUGE = 10**9
SMALL = tb.Problem(arms=2, features=2, horizon=100, budget=10)
ALIASES = ", ".join(["&n0 [0, 0]", *(f"&n{i + 1} [*n{i}, *n{i}]" for i in range(20))])
MERGES = ", ".join(["&n0 {x: 0}", *(f"&n{i + 1} {{<<: [*n{i}, *n{i}]}}" for i in range(40))])

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a miss is only safe where memory can be capped")


@pytest.fixture(autouse=True)
def capped_memory():
    """As `ulimit -v`, so that a miss fails the test and not the machine."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (min(limit for limit in (cap, *before) if limit > 0), before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def plan(**keys):
    return cells.plan(config.load({"environment": "short"} | keys))


def simulate_at_once(rounds):
    world = Synthetic(arms=2, horizon=rounds).start()
    return tb.simulate(tb.baselines.uniform(world.problem), world, block=rounds)


def many(count):
    return dict.fromkeys(map(str, range(count)), 1)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("arms=1,000,000,000", lambda: tb.Problem(HUGE, 2, 100, 10)),
        ("features=1,000,000,000", lambda: tb.Problem(2, HUGE, 100)),
        ("horizon=", lambda: tb.Problem(2, 2, 1e30)),
        ("budget: .* resources", lambda: tb.Problem(2, 2, 100, range(1, HUGE))),
        ("max_consumption", lambda: tb.Problem(2, 2, 100, 10, range(HUGE))),
        ("arms=1,000,000 x resources=1,000", lambda: tb.Problem(10**6, 2, 100, [1] * 1000)),
        (r"runs=10,000 .*outputs\)\^2", lambda: tb.Learner(tb.Problem(2, 1, 100, [1] * 1000), runs=10**4)),
        ("forced rounds=", lambda: tb.Learner(SMALL, explorer=tb.explorers.LightStart(HUGE))),
        ("batch=", lambda: tb.Learner(SMALL, estimator=tb.estimators.Neural(batch=HUGE))),
        ("clusters=", lambda: tb.clusterers.KRegressions(HUGE)),
        ("max_clusters=", lambda: tb.clusterers.ClassifierLasso(max_clusters=HUGE)),
        ("starts=", lambda: tb.clusterers.KRegressions(starts=HUGE)),
        ("resources=", lambda: Synthetic(resources=1e9)),
        ("clusters=", lambda: Drifting(clusters=1e9)),
        ("runs=1,000,000,000", lambda: Synthetic().start(runs=HUGE)),
        ("runs=1,000,000 x arms=100", lambda: Synthetic().start(runs=10**6)),
        ("optimum.*features", lambda: Synthetic(arms=2000, features=1000, resources=0).start().optimum()),
        ("horizon", lambda: Drifting(horizon=1e15).start().best_single_arm()),
        ("runs=1,000,000 x rows=", lambda: Classification([[1]] * 1000, [0, 1] * 500).start(runs=10**6)),
        ("block=", lambda: simulate_at_once(HUGE)),
        ("arms: ", lambda: tb.Deployment(range(HUGE))),
        ("features=", lambda: tb.Deployment(["x"], HUGE)),
        ("resources", lambda: tb.Deployment(list(many(20_000)), budget=many(10_000), max_consumption=many(10_000))),
        *((f"{key}=", lambda key=key: plan(**{key: 1e9})) for key in ("runs", "log_points", "devices")),
        ("grid.environment.arms", lambda: plan(grid={"environment.arms": range(HUGE)})),
        ("20,000 cells", lambda: plan(grid={"environment.arms": range(100), "environment.features": range(100)})),
        ("aliases", lambda: notation.parse(f"[{ALIASES}]", "config.yaml")),
        ("aliases", lambda: notation.parse(f"[{MERGES}]", "config.yaml")),
    ],
)
def test_a_size_past_its_limit(name, make):
    with pytest.raises(tb.InputError, match=f"{name}.* the limit of"):
        make()


def test_a_number_beyond_floats_is_refused_and_a_long_seed_is_not():
    with pytest.raises(tb.InputError, match="arms must be a finite number"):
        tb.Problem(10**400, 2, 100)
    assert Synthetic(arms=2).start(seed=2**127).stream.runs == 1
