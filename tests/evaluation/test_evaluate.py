"""Whole evaluations, in worlds whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from benchmarks import logs
from tests.evaluation.common import COSTS, at, evaluated, text, trial, worth
from torchbandit.evaluation.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # they are read from `warnings`


@pytest.fixture(scope="module")
def coupons():
    return evaluated(trial(), scales=[0.5, 1.2, 5])


def test_the_budget_goes_to_the_keenest_quarter(coupons):
    """So a coupon of 2 adds 6 at the margin, and 100 more add 5.8 each."""
    assert coupons.warnings == []
    log, chosen = trial(), coupons.decisions["arm"] == "coupon"
    assert coupons.decisions["row"].tolist() == list(range(2000))
    assert (chosen == (log["keenness"] > 0.75)).mean() > 0.97
    assert at(coupons, "learned")["cost_usd"] == 2 * chosen.sum() == pytest.approx(1000, rel=0.03)
    assert coupons.reward.low < worth(log, chosen) < coupons.reward.high
    assert coupons.prices["usd"] == pytest.approx(3, rel=0.05)
    assert coupons.more.low < 580 < coupons.more.high < 800
    assert coupons.gain.value == pytest.approx(coupons.reward.value - log["reward"].sum())


def test_the_frontier_has_the_simple_rules_beside_it(coupons):
    log = trial()
    assert at(coupons, "logged")[["reward", "cost_usd"]].tolist() == pytest.approx(
        [log["reward"].sum(), 2 * (log["arm"] == "coupon").sum()]
    )
    for scale, share in ((1, 0.25), (5, 1)):  # the other customers get the free arm
        single = at(coupons, "best_single_arm", scale)
        assert (single["arm"], single["arm_share"]) == ("coupon", pytest.approx(share))
        assert single["reward_low"] < worth(log, share) < single["reward_high"]
    assert at(coupons, "learned", 5)["price_usd"] == 0
    assert coupons.frontier.query("policy == 'learned'")["reward"].is_monotonic_increasing


def test_the_owner_of_the_budget_is_told_what_it_adds_and_who_gets_it(coupons):
    """The keenest quarter gain 7 for 2 usd. A coupon pays from a keenness of 1/4 on, and so for 1,500 customers."""
    learned, free, even = (at(coupons, policy) for policy in ("learned", "free_arm", "break_even"))
    assert free["arm"] == "none" and free["reward_low"] < worth(trial(), 0) < free["reward_high"]
    assert learned["lift_low"] < 3.5 * learned["cost_usd"] < learned["lift_high"]
    assert even["cost_usd"] == pytest.approx(3000, rel=0.04)
    assert f"stops paying at about {even['cost_usd']:,.0f} usd" in text(coupons)
    assert f"adds {learned['lift'] / learned['cost_usd']:.2f}" in text(coupons)
    assert coupons.targeting.low < 3500 - 2000 < coupons.targeting.high
    assert [where[:21] for where in coupons.segments.index] == ["keenness is above 0.7", "keenness is at most 0"]
    np.testing.assert_allclose(coupons.segments[["coupon", "none"]], [[0.25, 0], [0, 0.75]], atol=0.02)


def test_what_costs_nothing_is_not_credited_to_spending():
    """A free reminder adds 10 to the keener half and takes 30 from the rest. A coupon still adds at most 8 for 2."""
    log = trial(3000)
    reminded = (log["arm"] == "none") & (log.index % 2 == 0)
    log.loc[reminded, "reward"] += 40 * log["keenness"] - 25
    log.loc[reminded, "arm"] = "reminder"
    learned = at(evaluated(log, 200, consumption={"usd": COSTS["usd"] | {"reminder": 0}}), "learned")
    assert 0 < learned["lift"] / learned["cost_usd"] < 4


@pytest.mark.parametrize(("budget", "level"), [(0.001, 0), (1000, 1e8)])
def test_a_price_far_below_a_rounds_worth_is_found(budget, level):
    found = evaluated(trial().eval(f"reward = reward + {level}"), budget)
    assert at(found, "learned")["cost_usd"] == pytest.approx(budget, abs=10, rel=0.1)  # with no price it is 4,000


def test_groups_are_described_by_their_levels_and_names_cannot_steer_the_terminal():
    log = trial().assign(city=lambda log: np.where(log["keenness"] > 0.75, "Rome", "Bern"))
    found = tb.evaluate(log.drop(columns="keenness"), {"\x1bc": 900}, consumption={"\x1bc": COSTS["usd"]})
    assert set(found.segments.index) <= {"city is Rome", "city is not Rome", "city is Bern", "city is not Bern"}
    assert len(found.segments) == 2 and "\x1b" not in str(found)


def test_clicks_are_not_money_and_a_log_may_have_no_free_arm():
    found = evaluated(trial(400).eval("reward = 1 * (reward > 14)"), 600, consumption={"usd": {"none": 1, "coupon": 2}})
    assert set(found.frontier["policy"]) == {"learned", "best_single_arm", "logged"}


def test_a_free_arm_is_never_said_to_run_out_of_budget():
    for seed in range(4):  # the arms are level, so the folds differ on the best
        log = trial(400, seed).assign(reward=np.random.default_rng([seed, 1]).normal(size=400))
        log["reward"] += 15 - log.groupby("arm")["reward"].transform("mean")
        single = at(evaluated(log, 100), "best_single_arm")
        assert single["arm_share"] == pytest.approx({"none": 1, "coupon": 0.125}[single["arm"]])


def test_no_row_has_a_say_in_its_own_decision():
    log, rows = (
        trial(400).assign(cost_usd=lambda log: (log["arm"] == "coupon") * (1 + log["keenness"])),
        Design(np.ones(400)).folds(0),
    )
    # Two rows keep the ranges, which the whole log decides.
    log.loc[rows[1][:2], ["arm", "reward", "cost_usd"]] = [["coupon", 0, 2.0], ["coupon", 30, 1.0]]
    other = log.copy()
    other.loc[rows[0], ["reward", "cost_usd"]] = log.loc[rows[0], ["reward", "cost_usd"]] * [0.5, 0.1]
    first, second = (evaluated(each.assign(propensity=0.5), 150, consumption=None).decisions for each in (log, other))
    assert first.loc[rows[0]].equals(second.loc[rows[0]])
    assert not first.equals(second)


def test_with_no_budget_it_is_the_best_arm_for_each_row():
    found = evaluated(trial(600), None, scales=[0.5, 2])
    assert (found.decisions["arm"] == "coupon").mean() > 0.95
    assert set(found.frontier["budget_scale"]) == {1} and found.prices == {}
    assert "no budget" in str(found)


def test_two_budgets_are_both_kept():
    """Each arm is best for half the rows, and uses a resource of its own."""
    random = np.random.default_rng(0)
    x, arm = random.random(2000), random.integers(2, size=2000)
    log = pd.DataFrame({"x": x, "arm": arm, "reward": np.where(arm, x, 1 - x), "cost_a": 1 - arm, "cost_b": arm})
    found = tb.evaluate(log, {"a": 200, "b": 600}, randomised=True, scales=[1])
    assert at(found, "learned")[["cost_a", "cost_b"]].tolist() == pytest.approx([200, 600], rel=0.1)
    assert found.prices == pytest.approx({"a": 0.9, "b": 0.7}, abs=0.05)


def test_two_budgets_are_both_spent_beside_a_large_reward_that_comes_anyway():
    random = np.random.default_rng(0)
    (x, z), arm = random.random((2, 2000)), random.integers(3, size=2000)
    log = pd.DataFrame({"x": x, "z": z, "arm": arm, "reward": 1000 + np.choose(arm, [0, x, 2 * z])})
    costs = {"usd": {0: 0, 1: 1, 2: 2}, "calls": {0: 0, 1: 0, 2: 1}}
    found = tb.evaluate(log, {"usd": 1200, "calls": 300}, consumption=costs, randomised=True, scales=[1])
    assert at(found, "learned")[["cost_usd", "cost_calls"]].tolist() == pytest.approx([1200, 300], rel=0.05)


def test_an_arm_with_a_stray_row_is_not_played():
    (log := trial(600)).loc[0, ["arm", "reward"]] = "typo", 30
    found = evaluated(log, consumption={"usd": COSTS["usd"] | {"typo": 0}}, budget=300)
    assert "typo" not in set(found.decisions["arm"]) and any("['typo']: too few rows" in note for note in found.notes)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (trial(600, chance=lambda k: 1.0 * (abs(k - 0.5) > 0.25)), {"randomised": False}, "could never have made"),
        (trial(200).eval("reward = reward - 14"), {}, "skips rounds in which it expects a loss"),
        (trial(600).eval("cost_usd = 400 * (index % 40 == 0)"), {"consumption": None}, "may pass the budget"),
        (trial(200).assign(reward=0), {}, "Every reward in the log is the same"),
        (trial(200), {"consumption": {"usd": 6}, "explorer": tb.explorers.LightStart(no_op=False)}, "uses 120%"),
    ],
)
def test_what_would_mislead_is_warned_of(log, options, message):
    assert message in " ".join(evaluated(log, **options).warnings)


def test_a_deployment_with_other_terms_starts_at_their_prices(coupons):
    halved = coupons.deployment(budget={"USD": 50}, horizon=200)
    assert halved.prices == {"USD": at(coupons, "learned", 0.5)["price_usd"]}
    assert coupons.deployment(pricer=tb.pricers.FixedPrices(9)).prices == {"usd": 9}


def test_a_policy_of_ones_own_is_the_same_as_a_column_and_as_a_function():
    log = trial(600).rename(columns={"keenness": "Keenness"})
    plan = np.select([log["Keenness"] > 0.5, log["Keenness"] > 0.1], ["coupon", "none"], None)
    column = evaluated(log.assign(plan=plan), policy="plan")
    function = evaluated(
        log, policy=lambda row: "coupon" if row["Keenness"] > 0.5 else "none" if row["Keenness"] > 0.1 else None
    )
    pd.testing.assert_frame_equal(column.frontier, function.frontier)
    truth = worth(trial(600)[log["Keenness"] > 0.1], (log["Keenness"] > 0.5)[log["Keenness"] > 0.1])
    assert at(column, "given")["reward_low"] < truth < at(column, "given")["reward_high"]


def test_the_logging_policy_as_ones_own_has_weights_of_1():
    log = trial(400).assign(propensity=0.5)
    given = at(evaluated(log, policy=lambda row: {"none": 0.5, "coupon": 0.5}), "given")
    assert given[["self_normalised", "effective_rows"]].tolist() == pytest.approx([log["reward"].sum(), 400])


def test_estimated_propensities_undo_a_bias_that_the_model_cannot():
    """Keen customers got most coupons, and this model knows only each arm's mean."""

    class Blind(tb.feature_maps.FeatureMap):
        width = 1

        def forward(self, contexts):
            return contexts[..., :1]

    log = trial(3000, chance=lambda keenness: 1 / (1 + np.exp(2 - 4 * keenness)))
    found = evaluated(log, randomised=False, policy=lambda row: "coupon", feature_map=Blind(), budget=None)
    assert at(found, "given")["reward_low"] < worth(log, 1) < at(found, "given")["reward_high"]
    assert at(found, "given")["reward_high"] < 3000 * log.query("arm == 'coupon'")["reward"].mean()
    assert "assumes" in str(found) and found.warnings == []


@pytest.mark.parametrize("logged", [True, False])
def test_a_log_that_followed_a_rule_cannot_speak_for_another(logged):
    log = trial(600, chance=lambda keenness: 1.0 * (keenness > 0.6))
    with pytest.warns(UserWarning) as caught:
        found = evaluated(log.assign(propensity=1.0) if logged else log, randomised=False, policy=lambda row: "coupon")
    assert at(found, "given")["unsupported"] == pytest.approx((log["arm"] == "none").mean(), abs=0.08)
    assert any("could never have made" in str(each.message) for each in caught)
    assert "cannot say what your policy would earn" in " ".join(str(found).split())


def test_few_rows_and_propensities_that_are_too_small_are_warned_of():
    with pytest.warns(UserWarning, match="sample size of only 1."):
        evaluated(trial(30), 15)
    log = trial(4000, chance=lambda keenness: 0.5 + 0.1 * np.sign(np.sin(99 * keenness)))
    with pytest.warns(UserWarning, match="times as often as its propensities say"):
        evaluated(log, None, policy=lambda row: "coupon" if np.sin(99 * row["keenness"]) > 0 else "none")


@pytest.mark.slow
def test_intervals_cover_spending_is_on_budget_and_shuffled_rewards_show_no_gain():
    covered, spent, claimed = [], [], []
    for seed in range(20):
        world = logs.clicks(random := np.random.default_rng(seed), 1500, arms=4, width=2, rate=(0.01, 0.2)[seed % 2])
        log = logs.draw(world, random, skewed=seed % 4 > 1)
        found = tb.evaluate(log, budget_share=0.3, scales=[1])
        reward, cost = logs.truth(world, found.decisions)
        covered.append(found.reward.low <= reward <= found.reward.high)
        spent += [cost / found.budget["usd"]] * (found.prices["usd"] > 0)
        log["reward"] = random.permutation(log["reward"].to_numpy())
        claimed.append(tb.evaluate(log, budget_share=1, scales=[1]).gain.low > 0)
    assert np.mean(covered) >= 0.9 and np.mean(claimed) <= 0.05
    assert len(spent) > 15 and np.mean(spent) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "parts", [{}, {"pricer": tb.pricers.Paced(), "estimator": tb.estimators.ClusterRidge()}], ids=["default", "paced"]
)
def test_its_deployment_starts_at_its_prices_and_on_pace(tmp_path, parts):
    found = evaluated(trial(), **parts)
    found.deployment().save(tmp_path / "router.pt")
    router, coupons = tb.Deployment.load(tmp_path / "router.pt"), []
    assert (router.prices, router.budget) == (found.prices, {"usd": 1000})
    for keenness in np.random.default_rng(1).permutation(100) / 100:
        coupons.append((choice := router.act({"keenness": keenness})).arm == "coupon")
        router.observe(choice.id, 10 + keenness * (5 + 8 * coupons[-1]), {"usd": 2 * coupons[-1]})
        assert choice.prices["usd"] == pytest.approx(found.prices["usd"], rel=0.25)
    assert sum(coupons) == pytest.approx(25, abs=7)


def test_a_live_history_is_evaluated_as_it_is(tmp_path):
    terms = {"budget": {"usd": 100}, "max_consumption": COSTS, "horizon": 150, "store": tmp_path / "router.db"}
    router = tb.Deployment(["none", "coupon"], ["keenness"], chooser=tb.choosers.EpsilonGreedy(0.5), **terms)
    for keenness in np.random.default_rng(0).random(150):
        coupon = (choice := router.act([keenness])).arm == "coupon"
        router.observe(choice.id, 10 + 8 * keenness * coupon, {"usd": 2 * coupon})
    found = tb.evaluate(log := router.history(), {"usd": 60})
    assert found.propensities == "column"
    assert log["keenness"][found.decisions["arm"] == "coupon"].min() > 0.6


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("0", "line 6, column 'Propensity': '0' is not above 0"),
        ("-0.5", "line 6.* is not above 0"),
        ("50", "line 6.*'50' is above 1.* percentage"),
        ("50%", "line 6.*'50%' is a percentage"),
        ("", "line 6.* is empty"),
        ("n/a", "line 6.* cannot be missing"),
    ],
)
def test_a_bad_propensity_is_named_with_its_line(tmp_path, cell, message):
    trial(20).assign(Propensity=["0.5"] * 4 + [cell] + ["0.5"] * 15).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(tb.InputError, match=message):
        tb.evaluate(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"budget_share": 0.5}, "and not both"),
        ({}, {"budget": -1}, "budget for usd must be above 0"),
        ({}, {"consumption": None}, "a budget needs costs"),
        ({}, {"consumption": {"eur": 1}}, r"budget names 'usd', which is not among \['eur'\]"),
        ({}, {"consumption": {"usd": {"none": 0}}}, r"lacks an amount for \['coupon'\]"),
        ({"cost_usd": 1}, {}, "has a column 'cost_usd' already"),
        ({"propensity": 0.5}, {"randomised": True}, "leave out randomised"),
        ({"pscore": 0.5, "action_prob": 0.5}, {}, "say which is the propensity"),
        (
            {"discount": lambda log: 5 * (log["arm"] == "coupon")},
            {"randomised": False},
            "'discount': each arm has one value",
        ),
        ({"shop": [1, 2] * 20}, {"columns": {"unit": "shop"}}, "'shop' has 2 units"),
        ({"plan": "gift"}, {"policy": "plan"}, "'gift' is an arm that the log never played"),
        ({}, {"policy": "plan"}, "policy names 'plan'"),
        ({}, {"policy": lambda row: "gift"}, "gives 'gift' in row 0"),
        ({}, {"policy": lambda row: ["none"]}, "must give an arm, None or a mapping"),
        ({}, {"policy": lambda row: {"none": 0.7, "coupon": 0.7}}, "add up to 1.4"),
        ({}, {"scales": [0]}, "a scale must be above 0"),
        ({}, {"estimater": None}, "names 'estimater'"),
    ],
)
def test_bad_input_is_refused(columns, options, message):
    with pytest.raises(tb.InputError, match=message):
        evaluated(trial(40).assign(**columns), **options)


@pytest.mark.slow
def test_a_long_log_with_its_fewer_folds_and_models():
    found = evaluated(log := trial(200_000), 100_000)
    assert found.reward.value == pytest.approx(worth(log, log["keenness"] > 0.75), rel=0.002)
    assert found.allocate(log)["expected_cost_usd"].sum() == 100_000
