"""Logs that are not independent draws with known chances: each gives the right figure, or a refusal."""

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from benchmarks import trials
from tests.evaluation.common import at, evaluated, text, trial, worth
from torchbandit.data import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def plain(log, **options):
    return tb.evaluate(log, **{"randomised": True, "scales": [1]} | options)


def covers(interval, truth):
    return interval.low <= truth <= interval.high


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in trials.KINDS if kind != "second outcome"])
def test_intervals_cover_the_truth(kind):
    """At 95%, three misses in twelve have a chance of 2%."""
    covered = []
    for seed in range(12):
        case = trials.KINDS[kind](np.random.default_rng([seed, 1]))
        found = tb.evaluate(case.log, scales=[1], **case.options)
        covered.append(list(map(covers, (found.reward, found.gain), case.truth(found.decisions))))
    assert (np.sum(covered, 0) >= 10).all()


def test_a_lucky_lead_on_which_all_folds_agree_is_seldom_a_gain():
    """The arms are 2.2 standard errors apart, and the better one was picked on this very log."""
    claims = []
    for noise in np.random.default_rng(0).normal(size=(8, 1000, 2)):
        rewards = (noise - noise.mean(0)) / noise.std(0) + [10, 10 + 2.2 * 500**-0.5]
        claims.append(plain(pd.DataFrame({"arm": ["a", "b"] * 1000, "reward": rewards.ravel()})).gain.low > 0)
    assert sum(claims) <= 4  # counting only the rows in which folds differ, all 8 would be


# Time


def ramp(rows=6000):
    """Equal arms. In the second week the new one's share goes from 0.1 to 0.5, and every reward rises by 5."""
    random = np.random.default_rng(0)
    day = np.sort(random.integers(14, size=rows))
    arm = np.where(random.random(rows) < np.where(day < 7, 0.1, 0.5), "new", "old")
    return pd.DataFrame({"arm": arm, "reward": 5 * (day >= 7) + random.normal(10, 1, rows)}), day


@pytest.mark.parametrize(
    ("heading", "written", "options"),
    [
        ("Datum", lambda day: [f"{d + 1:02}.03.2026" for d in day], {}),
        ("date", lambda day: [f"{d // 2 + 1:02}/{d % 2 + 1:02}/2026" for d in day], {}),  # day or month first?
        ("sent_at", lambda day: pd.to_datetime(day + np.arange(len(day)) / len(day) / 2, unit="D"), {}),
        ("time", lambda day: 1_700_000_000 + 86_400 * day, {"randomised": False}),
        ("day_id", lambda day: 20260301 + day, {}),
        ("week", lambda day: day // 7, {}),
        ("date", lambda day: day, {"ignore": ["date"]}),
        ("order_date", lambda day: pd.to_datetime(day, unit="D"), {"columns": {"round": "order_date"}}),
    ],
)
def test_propensities_follow_the_date_in_a_file_sorted_by_arm(heading, written, options):
    log, day = ramp()
    found = plain(log.assign(**{heading: written(day)}).sort_values("arm"), **options)
    assert covers(found.gain, 0) and found.gain.high < 500  # overall shares would claim about 9,500
    assert f"change with {heading!r}" in text(found)


@pytest.mark.parametrize(("share", "gap"), [(0.07, None), (0.3, "NULL"), (0.2, "0000-00-00"), (0.6, "N/A"), (0.6, "")])
def test_missing_dates_do_not_hide_a_ramp_up(share, gap):
    log, day = ramp()
    dates = np.where(np.random.default_rng(1).random(len(day)) < share, gap, [f"2026-03-{d + 1:02}" for d in day])
    log = log.assign(sent=dates, cost_usd=day % 3).sample(frac=1, random_state=0)
    found = plain(log, policy=lambda row: "new")
    assert abs(at(found, "given")["gain"]) < 600 and "the others stand for them" in text(found)  # the arms are equal
    totals = [*at(found, "logged")[["reward", "cost_usd"]], found.rounds]
    assert totals == pytest.approx([*log[["reward", "cost_usd"]].sum(), 6000])


@pytest.mark.parametrize("unlike", ["reward", "cost_usd", "shop"])
def test_rows_with_no_date_that_are_unlike_the_rest_are_refused_only_in_a_ramp_up(unlike):
    (log, day), random = ramp(), np.random.default_rng(1)
    log = log.assign(cost_usd=random.random(len(day)), shop=random.random(len(day)))
    log = log.assign(date=np.where(log[unlike].rank(pct=True) < 0.2, np.nan, day)).sample(frac=1, random_state=0)
    with pytest.raises(tb.InputError, match=r"column 'date': the cell is no date.*remove those rows"):
        plain(log)
    assert covers(plain(log.assign(arm=random.permutation(log["arm"]))).gain, 0)


def test_one_row_with_no_date_is_harmless_however_odd():
    log, day = ramp()
    log = log.assign(date=day).sample(frac=1, random_state=0)
    log.loc[0, ["date", "reward"]] = np.nan, 100
    assert covers(plain(log).gain, 0)


def purchases(rates=(0.1, 0.2)):
    """Margins net of the second arm's cost. It gains 160 over the log, and brings purchases forward."""
    random = np.random.default_rng(0)
    arm = random.integers(2, size=4000)
    bought, day = random.random(4000) < np.take(rates, arm), random.integers(1, 28 - 14 * arm)
    return pd.DataFrame({"arm": arm, "reward": bought - 0.02 * arm}), bought, [f"2026-03-{each:02}" for each in day]


@pytest.mark.parametrize(
    ("rates", "gap", "ignore"),
    [((0.1, 0.2), "NULL", []), ((0.7, 0.8), "", ["booked"]), ((0.1, 0.2), "1970-01-01", ["booked"])],
)
def test_a_date_that_only_buyers_have_is_neither_a_time_nor_a_unit(rates, gap, ignore):
    log, bought, dates = purchases(rates)
    bought[bought.argmax()] = False  # one buyer's is missing
    dated = log.assign(booked=np.where(bought, dates, gap), product_id=np.where(bought, np.arange(4000) % 30 + 1, 0))
    assert plain(dated, ignore=ignore).gain == plain(log).gain
    if ignore:
        with pytest.raises(tb.InputError, match=r"'booked'.*time of an outcome, list it under ignore"):
            plain(dated)


def test_nor_is_the_order_of_a_file_that_has_its_buyers_first():
    log, bought, dates = purchases()
    gain = plain(log.iloc[np.lexsort((dates, ~bought))]).gain
    assert covers(gain, 160) and gain.low > 0


def test_a_dozen_gaps_where_nothing_was_earned_do_not_make_a_date_an_outcomes():
    log, day = ramp()
    log = log.assign(reward=log["reward"] > 15, date=day).sample(frac=1, random_state=0)
    log.loc[log.query("arm == 'old' and not reward").index[:12], "date"] = np.nan
    assert covers(plain(log).gain, 0)


def test_a_hold_out_with_no_dates_is_refused_if_the_rewards_move():
    log, day = ramp()
    log = log.assign(date=np.where(log["arm"] == "new", day, np.nan))
    assert covers(plain(log).gain, 0)  # the file's order tells
    with pytest.raises(tb.InputError, match=r"'date'.*an arm has no dates"):
        plain(log.sample(frac=1, random_state=0))
    assert covers(plain(log.assign(reward=log["reward"] - 5 * (day >= 7)).sample(frac=1, random_state=0)).gain, 0)


def test_a_few_gaps_do_not_settle_whether_a_date_is_of_an_outcome():
    log, day = ramp()
    dates = pd.to_datetime(day, unit="D").where(np.arange(len(day)) % 50 > 0)
    with pytest.raises(tb.InputError, match="round=order_date"):
        plain(log.assign(order_date=dates).sample(frac=1, random_state=0))


def test_with_no_date_they_follow_the_rows_and_overrule_a_column_that_has_the_plan():
    log, _ = ramp()
    for found in (plain(log), plain(log.assign(propensity=0.5), randomised=False)):
        assert covers(found.gain, 0) and found.gain.high < 500


def test_a_ramp_up_teaches_the_model_no_false_lift():
    found = plain(ramp()[0], consumption={"usd": {"old": 0, "new": 1}})
    assert found.allocate(pd.DataFrame(index=range(5)))["expected_reward"].mean() == pytest.approx(12.5, abs=0.2)


def test_a_ramp_too_small_to_find_is_harmless_beside_a_large_shift():
    log, day = ramp()
    share, places = np.where(day < 7, 0.485, 0.515), np.arange(len(day)) * 0.618034 % 1
    found = plain(
        log.assign(arm=places < share, reward=log["reward"] + 20 * (day >= 7), date=day), policy=lambda row: True
    )
    given = at(found, "given")  # overall shares would claim 2,250
    assert found.findings == [] and given["gain_low"] < 0 < given["gain_high"] < 300


@pytest.mark.parametrize("low", [0.01, 0.1])
@pytest.mark.parametrize("columns", [[], ["date"], ["date", "build"]])
def test_a_ramp_from_few_to_nearly_all_is_no_switchback(low, columns):
    log, day = ramp()
    new = np.random.default_rng(1).random(len(day)) < np.where(day < 7, low, 1 - low)
    assert covers(plain(log.assign(arm=new, **dict.fromkeys(columns, day))).gain, 0)


def test_a_date_that_may_be_an_outcomes_is_asked_about():
    log, day = ramp()
    with pytest.raises(tb.InputError, match=r"'last_order'.*round=last_order.*ignore"):
        plain(log.assign(last_order=pd.to_datetime(day, unit="D")).sample(frac=1, random_state=0))


@pytest.mark.parametrize("by", [["reward"], ["arm"], ["arm", "reward"], ["keenness"]])
def test_a_sorted_file_is_no_ramp_up(by):
    found = evaluated(log := trial().sort_values(by, ignore_index=True))
    assert found.findings == [] and found.reward == pytest.approx(evaluated(trial()).reward, rel=0.003)
    assert covers(found.reward, worth(log, found.decisions["arm"] == "coupon"))


@pytest.mark.parametrize("days", [2, 28])
def test_before_and_after_cannot_be_compared(days):
    log, day = trial(), np.arange(2000) * days // 2000
    found = plain(log.assign(arm=day >= days / 2, reward=log["reward"] + day / days * 9, day=day))
    assert "the log cannot say" in text(found)


# Units


def test_a_customers_repeated_rows_add_nothing():
    """Thirty copies of each row give thirty times the totals, and thirty times the interval."""
    log, always = trial(200).drop(columns="keenness"), {"policy": lambda row: "coupon"}
    copies = log.assign(user_id=range(200)).loc[np.tile(range(200), 30)].sample(frac=1, random_state=0)
    once = at(plain(log, **always), "given")
    for options in ({}, {"ignore": ["user_id"]}):
        many = at(plain(copies, **always, **options), "given")
        width, single = (each["gain_high"] - each["gain_low"] for each in (many, once))
        assert (many["gain"], width) == pytest.approx((30 * once["gain"], 30 * single), rel=0.08)


@pytest.mark.parametrize(
    ("kind", "together"),
    [
        ("one arm for each store", "the same 'store'"),
        ("switchback", "run of an arm"),
        ("returning customers", "customer"),
    ],
)
def test_the_text_says_which_rows_belong_together(kind, together):
    assert together in plain(trials.KINDS[kind](np.random.default_rng(0)).log).findings[0]


@pytest.mark.parametrize(
    ("heading", "stores", "crossing", "options"),
    [
        ("store_id", 12, 0.05, {}),
        ("store", 30, 0.05, {}),
        ("store", 30, 0.05, {"ignore": ["store"]}),
        ("store_id", 6, 0, {"randomised": False}),
        ("store", 10, 0.3, {"columns": {"unit": "store"}}),
    ],
)
def test_stores_that_mostly_keep_an_arm_are_units(heading, stores, crossing, options):
    random = np.random.default_rng(0)
    store = random.integers(stores, size=2000)
    log = pd.DataFrame({heading: [f"s{i}" for i in store], "arm": (store % 2) ^ (random.random(2000) < crossing)})
    found = plain(log.assign(reward=random.normal(20, 3, stores)[store] + random.normal(size=2000)), **options)
    assert covers(found.gain, 0) and f"the same {heading!r}" in found.findings[0]


def test_an_arm_for_each_city_and_day_and_short_turns_are_units():
    random = np.random.default_rng(0)
    city, day, log = random.integers(10, size=2000), random.integers(14, size=2000), trial()
    cities = log.assign(arm=random.integers(2, size=(10, 14))[city, day], city=np.array([*"ABCDEFGHIJ"])[city], day=day)
    assert plain(cities).findings == ["Rows with the same 'city' and 'day' are not taken to be independent."]
    turns = plain(log.assign(arm=random.integers(2, size=250).repeat(8)))
    assert turns.findings == ["Rows with one unbroken run of an arm are not taken to be independent."]


def test_a_few_long_turns_with_no_date_are_not_independent_rows():
    """Each of the ten has a level of its own, and the arms are equal."""
    turn, random = np.arange(2000) // 200, np.random.default_rng(0)
    levels = np.array([3, 5, 1, 4, 2, 6, 5, 2, 0, 4])
    found = plain(pd.DataFrame({"arm": turn % 2, "reward": 20 + levels[turn] + random.normal(size=2000)}))
    assert covers(found.gain, 0)


def test_an_id_that_stands_for_nobody_joins_no_rows():
    log = trial().assign(user_id=lambda log: np.where(log["keenness"] > 0.5, log.index, 0))
    assert evaluated(log).reward == pytest.approx(evaluated(trial()).reward)


# Weights


def test_weights_undo_the_thinning_of_a_log():
    """Four in five of the low rewards are gone."""
    log = trial(6000).assign(w=lambda log: np.where(log["reward"] < 14, 5, 1))
    thinned = log[np.random.default_rng(1).random(6000) < 1 / log["w"]].reset_index(drop=True)
    found, keen = evaluated(thinned, 3000, columns={"weight": "w"}), trial(6000)["keenness"] > 0.75
    assert found.rounds == thinned["w"].sum()
    assert at(found, "logged")["reward"] == pytest.approx(thinned["w"] @ thinned["reward"])
    assert found.reward.value / found.rounds == pytest.approx(worth(log, keen) / 6000, rel=0.01)
    assert 2 * thinned["w"] @ (found.decisions["arm"] == "coupon") == pytest.approx(3000, rel=0.03)
    assert found.allocate(log[["keenness"]])["expected_reward"].sum() == pytest.approx(worth(log, keen), rel=0.01)
    assert evaluated(thinned.rename(columns={"w": "Sample weight"}), 3000).reward == found.reward


def test_a_column_called_weight_is_asked_about():
    log = trial(300).assign(weight=np.arange(300) % 3 + 1)
    with pytest.raises(tb.InputError, match=r"weight=weight.*under numbers"):
        evaluated(log)
    assert evaluated(log, columns={"weight": "weight"}).rounds == 600
    assert evaluated(log, options=ReadOptions(numbers="weight")).rounds == 300
    assert evaluated(log.assign(weight=np.random.default_rng(0).normal(70, 9, 300))).rounds == 300
    with pytest.raises(tb.InputError, match=r"row 0, column 'sample_weight': '-1' is no weight"):
        evaluated(trial(300).assign(sample_weight=np.arange(300) - 1))


# Propensities


@pytest.mark.parametrize(
    "heading", ["Probability", "prob", "_label_probability", "p", "chance_shown", "model_propensity"]
)
def test_a_chance_is_the_propensity_under_any_heading(heading):
    log = trial(chance=lambda keenness: 0.3 + 0.6 * keenness)
    chances = np.where(log["arm"] == "coupon", 0.3 + 0.6 * log["keenness"], 0.7 - 0.6 * log["keenness"])
    found = evaluated(log.assign(**{heading: chances}), randomised=False)
    assert found.frontier.equals(evaluated(log.assign(propensity=chances)).frontier)


@pytest.mark.parametrize(
    ("heading", "written"),
    [
        ("bandit_prob", lambda p: p),
        ("probability_pct", lambda p: 100 * p),
        ("ipw", np.reciprocal),
        ("log_prob", np.log),
    ],
)
def test_a_chance_that_favours_no_arm_on_the_whole_is_found_in_any_form(heading, written):
    log = trial(chance=lambda keenness: np.where(keenness > 0.5, 0.8, 0.2))
    chances = np.where((log["arm"] == "coupon") == (log.pop("keenness") > 0.5), 0.8, 0.2)
    found = evaluated(log.assign(**{heading: written(chances)}), randomised=False)
    assert found.reward == pytest.approx(evaluated(log.assign(propensity=chances)).reward)


def test_a_score_under_a_propensitys_heading_is_refused():
    log = trial().eval("probability = 0.1 + 0.4 * keenness")
    with pytest.raises(tb.InputError, match=r"'probability'.*If it is a score.*under numbers"):
        evaluated(log, randomised=False)
    assert evaluated(log, options=ReadOptions(numbers="probability")).propensities == "randomised"


def test_a_chance_of_something_else_is_a_feature():
    found = evaluated(trial().rename(columns={"keenness": "churn_probability"}), randomised=False)
    assert found.propensities == "estimated" and "churn_probability is above 0.7" in text(found)


@pytest.mark.parametrize("chance", [lambda k: 0.8 + 0 * k, lambda k: 0.2 + 0 * k, lambda k: 0.1 + 0.8 * k])
def test_the_chance_of_treatment_gives_what_the_logged_arms_chance_does(chance):
    log = trial(chance=chance)
    treated = chance(log["keenness"])
    found = evaluated(log.assign(propensity=treated))
    own = evaluated(log.assign(propensity=treated.where(log["arm"] == "coupon", 1 - treated)))
    assert found.frontier.equals(own.frontier) and "the chance of 'coupon' in every row" in text(found)


def test_propensities_of_a_log_that_lost_an_arm_are_scaled_up():
    found = evaluated(trial().assign(propensity=1 / 3))
    assert found.reward == pytest.approx(evaluated(trial()).reward) and "scaled up" in text(found)


def test_propensities_that_cannot_be_are_refused():
    with pytest.raises(tb.InputError, match="'propensity': these propensities are too large"):
        plain(trial().assign(arm=np.arange(2000) % 3, propensity=0.7), randomised=False)


# Leaks


def funnel(visits=(0.1, 0.18), rows=6000):
    random = np.random.default_rng(0)
    arm = random.integers(2, size=rows)
    visited = random.random(rows) < np.take(visits, arm)
    spent = visited * (random.random(rows) < 0.4) * random.gamma(4, 25, rows)
    return pd.DataFrame({"age": random.integers(18, 80, rows), "arm": arm, "reward": spent}), visited


@pytest.mark.parametrize("options", [{}, {"randomised": False}])
@pytest.mark.parametrize("visits", [(0.1, 0.18), (0.1, 0.1), (0.6, 0.8)])
@pytest.mark.parametrize(
    "leak",
    [
        lambda visited, reward: visited,
        lambda visited, reward: np.where(visited, "came", "stayed away"),
        lambda visited, reward: np.where(visited, np.arange(len(visited)) % 50 + 0.5, np.nan),
        lambda visited, reward: reward * 3.3,
    ],
)
def test_a_column_that_decides_the_reward_is_refused(leak, visits, options):
    log, visited = funnel(visits)
    log["column 7"] = leak(visited, log["reward"])
    with pytest.raises(tb.InputError, match=r"'column 7'.*after the play.*under ignore"):
        plain(log, **options)


@pytest.mark.parametrize(
    ("heading", "visits"), [("clicks", (0.1, 0.18)), ("email_opened", (0.1, 0.1)), ("has_visited", (0.1, 0.18))]
)
def test_a_column_named_like_an_outcome_is_refused_though_some_buy_without_it(heading, visits):
    log, visited = funnel(visits)
    log.loc[::100, "reward"] = 80
    with pytest.raises(tb.InputError, match=f"'{heading}': it is named like an outcome"):
        plain(log.assign(**{heading: 1 * visited}), randomised=False)
    assert plain(log.assign(**{f"past_{heading}": 1 * visited}), randomised=False).propensities == "estimated"


@pytest.mark.parametrize("heading", ["annual_revenue", "emails_opened", "has_purchased"])
def test_what_decided_the_arm_may_be_named_after_the_past(heading):
    log = trial(chance=lambda keenness: 0.2 + 0.6 * keenness)
    log[heading] = (log.pop("keenness") * (1 if heading == "has_purchased" else 9)).round()
    assert heading in text(evaluated(log, randomised=False))


def test_the_flags_settle_a_refusal():
    log, visited = funnel((0.1, 0.1))
    assert plain(log.assign(member=visited), ignore=["member"]).reward == plain(log).reward
    assert "member" in text(
        plain(
            log.assign(member=visited), options=ReadOptions(numbers="member"), budget_share=0.1, consumption={"usd": 1}
        )
    )


@pytest.mark.parametrize(
    ("heading", "columns", "options", "message"),
    [
        ("minutes", {}, {}, "leave out randomised"),
        ("minutes", {"propensity": 0.5}, {}, "the propensities miss that"),
        ("revenue", {}, {"randomised": False}, "named like an outcome"),
    ],
)
def test_a_column_that_the_arm_moves_is_refused(heading, columns, options, message):
    log = trial().assign(**columns)
    log[heading] = log["reward"] + np.random.default_rng(1).normal(0, 5, 2000)
    with pytest.raises(tb.InputError, match=f"'{heading}'.*{message}"):
        evaluated(log, **options)


def test_what_only_an_answer_can_tell_or_what_describes_the_arm_is_left_out():
    log = trial(400)
    found = evaluated(log.assign(output_tokens=log["reward"].round(), discount=5 * (log["arm"] == "coupon")))
    assert found.frontier.equals(evaluated(log).frontier)
    assert "discount: left out, since it describes the arm" in found.notes


@pytest.mark.slow
def test_sound_logs_with_strong_features_are_not_refused():
    for seed in range(40):
        case = trials.sound(np.random.default_rng([seed, 1]))
        assert tb.evaluate(case.log, **case.options).rounds == len(case.log)


def test_arms_are_found_however_pandas_spells_them(tmp_path):
    log = trial(400)
    flags = log.assign(arm=log["arm"] == "coupon")
    found = evaluated(flags, 200, consumption={"usd": {False: 0, True: 2}}, policy=lambda row: True)
    assert found.reward == pytest.approx(evaluated(log, 200).reward, rel=1e-3) and at(found, "given")["cost_usd"] == 800
    codes = log.assign(
        arm=1 * flags["arm"], mine=np.select([log["keenness"] > 0.5, log["keenness"] > 0.2], [1, 0], np.nan)
    )
    codes.to_csv(tmp_path / "log.csv", index=False)
    assert plain(tmp_path / "log.csv", policy="mine").frontier.equals(plain(codes, policy="mine").frontier)
