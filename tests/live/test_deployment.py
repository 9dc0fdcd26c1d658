import gc
import itertools
import math
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from tests.live.common import ROW, play, refused, router, saved_state
from torchbandit.kernels import Kernel
from torchbandit.live import Deployment, Receipt

NOTHING = {"usd": 0, "seconds": 0}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "deployment_v1.pt"


def teach(deployment, rounds=12):
    for _ in range(rounds):
        deployment.observe(deployment.act(ROW).id, 1.0, {"usd": 0.5, "seconds": 2})


def test_each_cost_is_charged_and_frees_its_bound_as_it_is_reported():
    deployment = router()
    id = play(deployment)
    assert deployment.observe(id, consumption={"seconds": 2}) == Receipt(True, ["usd"], {})
    assert deployment.observe(id, reward=True) == Receipt(False, ["usd"], {})
    assert (deployment.reserved, deployment.spent) == ({"usd": 4, "seconds": 0}, {"usd": 0, "seconds": 2})
    assert deployment.observe(id, consumption={"usd": Decimal("1.5")}).complete
    assert (deployment.reserved, deployment.spent) == (NOTHING, {"usd": 1.5, "seconds": 2})


def test_feedback_in_parts_teaches_what_feedback_in_one_does():
    whole, parts = router(), router()
    for deployment in (whole, parts):
        teach(deployment)
    whole.observe(play(whole), 0.25, {"usd": 3, "seconds": 1})
    parts.observe(id := play(parts), consumption={"usd": 3})
    parts.observe(id, 0.25, pd.Series({"seconds": 1}))
    assert saved_state(whole) == saved_state(parts)


def test_feedback_out_of_order_reaches_its_own_context():
    deployment, lengths = Deployment(["only"], ["length"]), np.linspace(1, 2, 200)
    ids = [deployment.act({"length": length}).id for length in lengths]
    for i in np.random.default_rng(0).permutation(200):
        deployment.observe(ids[i], 1 + 3 * lengths[i])
    assert deployment.act({"length": 2}).expected_reward == pytest.approx(7, abs=0.05)


def test_cancelling_charges_nothing():
    deployment = router()
    deployment.cancel(play(deployment))
    assert (deployment.reserved, deployment.spent, deployment.pending) == (NOTHING, NOTHING, [])


def test_expiry_charges_what_was_reported_and_the_bound_of_the_rest():
    deployment = router()
    deployment.observe(id := play(deployment), consumption={"seconds": 2})
    deployment.expire(id)
    assert (deployment.reserved, deployment.spent) == (NOTHING, {"usd": 4, "seconds": 2})


def test_plays_expire_by_age():
    deployment = router(expire_after=3)
    for _ in range(5):
        play(deployment, "small")
    assert (deployment.pending, deployment.spent) == ([2, 3, 4], {"usd": 2, "seconds": 16})


@pytest.mark.parametrize(("default_reward", "learned"), [(0, 0.25), (None, 1.0)])
def test_a_reward_that_never_comes_counts_only_as_the_default(default_reward, learned):
    deployment = Deployment(["offer"], expire_after=2, default_reward=default_reward)
    for i in range(200):
        choice = deployment.act()
        if i % 4 == 0:
            deployment.observe(choice.id, reward=1)
    assert choice.expected_reward == pytest.approx(learned, abs=0.03)


def test_an_overrun_is_flagged_and_counts_before_its_play_is_complete(caplog, tmp_path):
    deployment = router(budget={"usd": 10, "seconds": 1000})
    receipt = deployment.observe(id := play(deployment), consumption={"usd": 9.5})
    assert receipt.over_bound == {"usd": 5.5}
    assert "arm 'large' used 9.5 of 'usd', above its max_consumption of 4" in caplog.text

    deployment.save(tmp_path / "saved.pt")
    deployment = Deployment.load(tmp_path / "saved.pt")
    assert (deployment.spent["usd"], deployment.reserved["usd"]) == (9.5, 0)
    assert deployment.act(ROW).arm is None
    deployment.observe(id, 1.0, {"seconds": 1})
    assert (deployment.spent, deployment.reserved) == ({"usd": 9.5, "seconds": 1}, NOTHING)
    assert deployment.overruns == {"usd": 1, "seconds": 0}


def test_an_overdrawn_budget_stops_play_until_it_is_topped_up():
    deployment = router()
    deployment.observe(play(deployment), 1.0, {"usd": 150, "seconds": 1})
    assert (deployment.spent["usd"], deployment.act(ROW).reason) == (150, "exhausted")
    deployment.top_up({"usd": 51})
    assert deployment.act(ROW).arm == "small"


def test_a_top_up_leaves_no_trace_of_a_reservation():
    deployment = Deployment(["a"], budget={"usd": 1.5}, max_consumption={"usd": 0.7}, horizon=1)
    for i in range(22):
        deployment.act()
        if i == 1:
            deployment.top_up({"usd": 30})
    for id in deployment.pending:
        deployment.cancel(id)
    assert deployment.reserved == {"usd": 0}


def test_no_ops_leave_nothing_pending_and_bring_prices_down():
    deployment = router(budget={"usd": 60, "seconds": 1e5}, horizon=1000, pricer=tb.pricers.Paced())
    for _ in range(30):
        if (choice := deployment.act(ROW)).arm:
            deployment.observe(choice.id, 1.0, {"usd": 1, "seconds": 1})
    dear = deployment.prices["usd"]
    for _ in range(50):
        deployment.act(ROW, available=[])
    assert deployment.prices["usd"] < dear
    assert deployment.pending == []


def test_the_default_price_is_0_once_the_budget_covers_every_round_that_has_an_arm():
    deployment = router(budget={"usd": 60, "seconds": 1e5}, horizon=1000)
    for _ in range(30):
        if (choice := deployment.act(ROW)).arm:
            deployment.observe(choice.id, 1.0, {"usd": 1, "seconds": 1})
    assert deployment.prices["usd"] > 0.9
    for _ in range(200):
        deployment.act(ROW, available=[])
    assert (deployment.prices["usd"], deployment.pending) == (0, [])


def test_with_no_budget_negative_rewards_get_the_least_bad_arm(caplog):
    deployment, arms = tb.Deployment(["a", "b"]), []
    for _ in range(150):
        arms.append((choice := deployment.act()).arm)
        deployment.observe(choice.id, -1 - (choice.arm == "a") - choice.id % 3 / 10)
    assert set(arms[50:]) == {"b"} and not caplog.records


@pytest.mark.parametrize(("reward", "warnings"), [(lambda id: -1 - id % 3 / 10, [True]), (lambda id: 0, [])])
def test_under_a_budget_only_rewards_that_are_negative_are_warned_of(caplog, reward, warnings):
    deployment = tb.Deployment(["a", "b"], budget={"usd": 50}, max_consumption={"usd": 1}, horizon=1000)
    for _ in range(200):
        if (choice := deployment.act()).arm:
            deployment.observe(choice.id, reward(choice.id), {"usd": 1})
    assert ["no_op=False" in message for message in caplog.messages if "below 0" in message] == warnings


def test_memory_is_flat_once_the_latest_closed_decisions_are_kept(monkeypatch):
    monkeypatch.setattr("torchbandit.live.books.REMEMBERED", 20)
    deployment = router(budget={"usd": 1e5, "seconds": 1e5}, expire_after=1)

    def objects_after(rounds):
        for _ in range(rounds):
            deployment.observe(play(deployment), 1.0, {"usd": 0.5, "seconds": 2})
            deployment.cancel(play(deployment))
            play(deployment)
            deployment.act(ROW, available=[])
        for kernel in Kernel.every:
            kernel.runners.clear()  # each refit brings new shapes; test_dispatch.py holds their number to a bound
        gc.collect()
        sys._clear_type_cache()  # it slowly fills with the names that torch looks up
        return sys.getallocatedblocks()

    early = objects_after(40)
    assert objects_after(150) - early < 150


def test_a_new_arm_starts_from_what_the_others_taught():
    deployment = Deployment(list("abcd"), ["length"])
    for length in np.linspace(0, 1, 100):
        deployment.observe(deployment.act([length]).id, 2 + length)
    deployment.add_arm("new")
    choice = deployment.act([0.5], available=["new"])
    assert (choice.arm, choice.expected_reward) == ("new", pytest.approx(2.5, abs=0.15))


def test_a_retired_arm_takes_its_feedback_and_can_come_back():
    deployment = router()
    id = play(deployment)
    deployment.retire_arm("large")
    assert deployment.arms == list(deployment.labels) == ["small"]
    assert deployment.act(ROW, available=["large"]).reason == "unavailable"
    deployment.add_arm("large", {"usd": 2, "seconds": 1})
    play(deployment)
    deployment.expire(id)
    assert (deployment.spent, deployment.reserved) == ({"usd": 4, "seconds": 8}, {"usd": 2, "seconds": 1})


def test_a_new_period_keeps_the_models_and_pending_plays_but_not_top_ups():
    deployment = router()
    teach(deployment)
    before = deployment.act(ROW, available=["large"])
    deployment.top_up({"usd": 50})
    deployment.new_period({"seconds": 500})
    assert (deployment.budget, deployment.spent) == ({"usd": 100, "seconds": 500}, NOTHING)
    assert deployment.act(ROW, available=["large"]).expected_reward == before.expected_reward > 0.5
    deployment.expire(before.id)
    assert (deployment.spent, deployment.reserved) == (NOTHING, {"usd": 4, "seconds": 8})


def test_each_period_spreads_its_budget_over_its_own_horizon():
    deployment = Deployment(["a"], 1, budget={"usd": 100}, max_consumption={"usd": 1}, horizon=400)
    values = np.random.default_rng(0).random(400)
    for _ in range(2):
        spent = []
        for value in values:
            if (choice := deployment.act([value])).arm:
                deployment.observe(choice.id, value, {"usd": 1})
            spent.append(deployment.spent["usd"])
        assert 35 <= spent[199] <= 70
        assert 90 <= spent[-1] <= 100
        deployment.new_period()


def test_threads_take_turns_and_share_one_budget():
    scoring = threading.Lock()

    class Alone(tb.oracles.Indifferent):
        def forward(self, *arguments):
            assert scoring.acquire(blocking=False), "two threads are deciding at once"
            time.sleep(0.001)  # lets another thread in, if nothing keeps it out
            scoring.release()
            return super().forward(*arguments)

    deployment = Deployment(["a"], budget={"usd": 60}, max_consumption={"usd": 1}, horizon=1, oracle=Alone())

    def serve(_):
        choice = deployment.act()
        if choice.arm:
            deployment.observe(choice.id, 1.0, {"usd": 1})
        return choice

    with ThreadPoolExecutor(8) as pool:
        choices = list(pool.map(serve, range(200)))
    assert sorted(choice.id for choice in choices) == list(range(200))
    assert sum(choice.arm is not None for choice in choices) == deployment.spent["usd"] == 60
    assert deployment.reserved == {"usd": 0}


@pytest.mark.parametrize("features", [["length"], pd.DataFrame({"length": [1, 2, 5, 9], "kind": list("abab")})])
def test_a_loaded_deployment_goes_on_as_the_saved_one_does(features, tmp_path):
    def run(deployment, seed):
        random, choices = np.random.default_rng(seed), []
        for _ in range(40):
            choices.append(choice := deployment.act({"length": 9 * random.random(), "kind": "ab"[random.integers(2)]}))
            if choice.arm:
                deployment.observe(choice.id, consumption={"usd": random.random()})
            if len(deployment.pending) > 3:
                deployment.observe(deployment.pending[1], random.random(), {"seconds": 1})
        return [repr(choice) for choice in choices]

    saved = router(features=features, oracle=tb.oracles.Thompson(), seed=5, expire_after=9, default_reward=0)
    saved.add_arm(np.str_("medium"), {"usd": np.float32(2), "seconds": 3})
    run(saved, 0)
    saved.retire_arm("large")
    saved.save(tmp_path / "saved.pt")
    loaded = Deployment.load(tmp_path / "saved.pt")
    assert loaded.pending == saved.pending != []
    assert run(loaded, 1) == run(saved, 1)
    assert saved_state(loaded) == saved_state(saved)


def test_a_file_of_version_1_opens():
    """It holds 20 plays that earned 1 and used 0.5 usd and 2 seconds, and one that has reported its usd."""
    deployment = Deployment.load(FIXTURE)
    assert (deployment.arms, deployment.pending) == (["small", "large"], [20])
    assert deployment.observe(20, 1.0, {"seconds": 2}).complete
    assert deployment.spent == {"usd": 10.5, "seconds": 42}
    assert deployment.act({"length": 4, "kind": "code"}).expected_reward == pytest.approx(1, abs=0.2)


def test_a_learners_file_is_not_taken_for_a_deployment(tmp_path):
    tb.Learner(tb.Problem(2, 1, 10, 5.0)).save(tmp_path / "learner.pt")
    with pytest.raises(tb.InputError, match="not a torchbandit deployment file"):
        Deployment.load(tmp_path / "learner.pt")


@pytest.fixture(scope="module")
def busy():
    """Decisions 0 to 11 are closed. 12 has a reward and its usd, and would expire at the next. 13 has nothing."""
    deployment = router(expire_after=2)
    teach(deployment)
    deployment.observe(play(deployment), 1.0, {"usd": 1})
    play(deployment)
    return deployment


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("act", [{"length": math.nan}], "'length' must be a finite number, got nan"),
        ("act", [{"length": math.inf}], "'length' must be a finite number, got inf"),
        ("act", [{"length": 1e200}], "at most 1e"),
        ("act", [{"length": "long"}], "got 'long'"),
        ("act", [{"width": 1}], "'length' is not among the keys"),
        ("act", [], "'length' is not among the keys"),
        ("act", [[math.nan]], "context must be finite"),
        ("act", [[1, 2]], r"shape \[features=1\] or \[arms, features=1\], got \[2\]"),
        ("act", [np.ones((3, 1))], "one for each of 2 arms, got 3"),
        ("act", [np.ones((1, 2, 1))], r"got \[1, 2, 1\]"),
        ("act", [pd.DataFrame({"length": []})], "got 0"),
        ("act", ["a prompt"], "context must be an array of numbers"),
        ("act", [ROW, ["huge"]], "available names 'huge'"),
        ("act", [ROW, "small"], "available must be a list"),
        ("act", [ROW, {"small": False}], "available must be a list"),
        ("act", [ROW, [True, False]], "available names True"),
        ("observe", [3, 1.0], "decision 3 is closed"),
        ("observe", [14, 1.0], "unknown id 14"),
        ("observe", [-1, 1.0], "unknown id -1"),
        ("observe", ["13", 1.0], "integer, got '13'"),
        ("observe", [12, 0.0, {"seconds": 1}], "reward of decision 12 was given already, as 1"),
        ("observe", [12, None, {"seconds": 1, "usd": 1}], "'usd' of decision 12 was given already"),
        ("observe", [13], "neither a reward nor a consumption"),
        ("observe", [13, math.nan, {"usd": 9}], "reward must be a finite number"),
        ("observe", [13, [1, 2]], "reward must be a finite number"),
        ("observe", [13, 1.0, {"usd": 1, "seconds": -1}], r"consumption\['seconds'\] must be at least 0"),
        ("observe", [13, 1.0, {"usd": math.inf}], "must be a finite number, got inf"),
        ("observe", [13, 1.0, {"eur": 1}], r"names 'eur', which is not among \['usd', 'seconds'\]"),
        ("observe", [13, 1.0, [1, 1]], "must map names to amounts"),
        ("cancel", [12], "it did happen"),
        ("cancel", [3], "is closed"),
        ("expire", [99], "unknown id"),
        ("add_arm", ["small"], "'small' twice"),
        ("add_arm", [7], "named by text, got 7"),
        ("add_arm", ["new"], "needs a max_consumption"),
        ("add_arm", ["new", {"usd": 1}], r"lacks an amount for \['seconds'\]"),
        ("retire_arm", ["huge"], "names 'huge'"),
        ("top_up", [{"usd": -5}], "at least 0"),
        ("top_up", [{"usd": 5}, 1.5], "rounds must be a whole number"),
        ("new_period", [{"usd": -1}], "at least 0"),
        ("new_period", [None, 0], "horizon must be at least 1"),
        ("warm_start", [pd.DataFrame({"arm": ["small"], "reward": [1]})], "length"),
    ],
)
def test_a_refused_call_changes_nothing(busy, method, arguments, message):
    with refused(busy, message):
        getattr(busy, method)(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arms": ["a", "a"]}, "'a' twice"),
        ({"arms": 3}, "list of names"),
        ({"arms": [], "max_consumption": {"usd": 1, "seconds": 1}}, "arms must be at least 1"),
        ({"features": ["Length", "length"]}, "'length' twice"),
        ({"horizon": None}, "needs a horizon"),
        ({"budget": {"usd": -1, "seconds": 1}}, "at least 0"),
        ({"max_consumption": None}, "max_consumption lacks an amount"),
        ({"max_consumption": {"usd": {"small": 1}, "seconds": 1}}, r"\['usd'\] lacks an amount for \['large'\]"),
        ({"expire_after": 0}, "expire_after must be at least 1"),
        ({"default_consumption": {"eur": 0}}, "default_consumption names 'eur'"),
        ({"default_consumption": {"usd": -1}}, "at least 0"),
        ({"default_consumption": {"usd": 5}}, "above max_consumption"),
        ({"default_consumption": {"usd": {"small": 2}}}, "above max_consumption"),
        ({"runs": 2}, "names 'runs'"),
    ],
)
def test_a_deployment_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(tb.InputError, match=message):
        router(**changes)


DEGENERATE = {
    "constant features": {"context": lambda x: [5.0, 0.0]},
    "duplicated features": {"context": lambda x: [x, x]},
    "huge features": {"context": lambda x: [1e30 * x, 1.7e18 + x]},
    "tiny features": {"context": lambda x: [1e-30 * x, 1e-200]},
    "one arm": {"arms": ["a"]},
    "an arm never seen": {"available": ["a", "b"]},
    "nothing played at first": {"available": []},
    "all-zero rewards": {"reward": 0.0},
    "huge rewards": {"reward": 1e30},
    "all-zero consumption": {"usd": 0.0},
}


@pytest.mark.parametrize("case", DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_data_give_finite_scores(case):
    deployment = Deployment(
        case.get("arms", ["a", "b", "c"]), 2, budget={"usd": 50}, max_consumption={"usd": 1}, horizon=60
    )
    available = itertools.chain([case.get("available")] * 30, [None] * 10)
    for x, arms in zip(np.random.default_rng(0).random(40), available, strict=True):
        choice = deployment.act(case.get("context", lambda x: [x, 1 - x * x])(x), arms)
        assert np.isfinite(choice.table().to_numpy(float)).all()
        if choice.arm:
            deployment.observe(choice.id, case.get("reward", 1.0) * x, {"usd": case.get("usd", x)})
    assert choice.arm is not None


@pytest.mark.parametrize("arms", [["a", "b"], ["a", "b", "c"]])
def test_a_pending_overrun_on_any_resource_holds_the_budget(arms):
    deployment = Deployment(arms, budget={"u": 10, "v": 10}, max_consumption={"u": 1, "v": 4}, horizon=9)
    deployment.observe(deployment.act().id, consumption={"v": 7})
    assert deployment.act().arm is None
