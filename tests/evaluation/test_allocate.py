"""A new list, allocated in one call."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import torchbandit as tb
from benchmarks import logs
from tests.evaluation.common import evaluated, trial, worth
from torchbandit.cli import main
from torchbandit.evaluation.assignment import Options, assign

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def found():
    return evaluated(trial())


def people(rows, seed=1):
    ids = {"Customer ID": [f"{i:05}" for i in range(rows)], "email": [f"p{i}@example.com" for i in range(rows)]}
    return pd.DataFrame(
        {**ids, "keenness": np.random.default_rng(seed).random(rows), "note": "new"}, range(rows, 0, -1)
    )


def test_the_keenest_get_the_coupons_and_rows_keep_their_ids(found):
    allocated = found.allocate(rows := people(1000), budget={"usd": 201})
    assert list(allocated) == ["Customer ID", "email", "arm", "expected_reward", "expected_cost_usd"]
    assert allocated.iloc[:, :2].equals(rows.iloc[:, :2])
    chosen = allocated["arm"] == "coupon"
    assert chosen.equals(rows["keenness"].rank(ascending=False) <= 100)
    assert allocated["expected_cost_usd"].equals(2.0 * chosen)
    assert allocated["expected_reward"].sum() == pytest.approx(worth(rows, chosen), rel=0.01)
    assert (allocated.attrs["budget"], allocated.attrs["margin"]) == ({"usd": 201}, {"usd": 0})
    reach = (found.reward.high - found.reward.low) / 4
    assert found.allocate(rows).attrs["reward_margin"] == pytest.approx(reach, rel=0.01)


def test_the_default_budget_is_the_evaluated_one_for_each_row(found):
    assert found.allocate(people(400))["expected_cost_usd"].sum() == 200
    assert (found.allocate(people(400), budget={})["arm"] == "coupon").mean() > 0.95


@pytest.mark.parametrize(("chance", "evaluated_at", "budget"), [(0.02, 40, {}), (0.98, None, {"usd": 1})])
def test_the_margin_is_that_of_the_arm_that_the_list_gets(chance, evaluated_at, budget):
    """That arm has about 80 of the log's 4,000 rows, and the noise is 1."""
    found = evaluated(trial(4000, chance=lambda keenness: chance + 0 * keenness), evaluated_at)
    assert found.allocate(people(1000), budget).attrs["reward_margin"] / 1000 > 0.8 * 1.96 / 80**0.5


def test_the_best_of_many_equal_arms_is_expected_to_earn_no_more_than_any():
    """Each log has the mean 0, and the luckiest of its arms about 0.26."""
    expected = []
    for random in map(np.random.default_rng, range(10)):
        log = pd.DataFrame({"arm": np.arange(1000) % 20, "x": random.random(1000), "reward": random.normal(size=1000)})
        found = tb.evaluate(log.assign(reward=log["reward"] - log["reward"].mean()), randomised=True)
        expected.append(found.allocate(log[["x"]])["expected_reward"].mean())
    assert abs(np.mean(expected)) < 0.1


def test_ties_are_broken_the_same_in_any_order(found):
    rows = people(3000).round({"keenness": 0})
    first, second = (found.allocate(each, {"usd": 1234}) for each in (rows, rows.sample(frac=1, random_state=0)))
    assert first.equals(second.loc[first.index]) and first["expected_cost_usd"].sum() == 1234


@pytest.mark.parametrize("seed", range(40))
def test_the_assignment_keeps_every_budget_and_is_within_a_few_rows_of_a_solvers(seed):
    random = np.random.default_rng(seed)
    rows, arms, resources = random.integers(1, 60), random.integers(1, 5), random.integers(1, 4)
    rewards = np.pad(random.normal(1, 1, (rows, arms)).round(seed % 3), ((0, 0), (0, 1)))
    costs = np.pad(random.integers(4, size=(resources, rows if seed % 2 else 1, arms)) / 10, ((0, 0), (0, 0), (0, 1)))
    costs, budget = np.broadcast_to(costs, (resources, *rewards.shape)), random.uniform(0.01, 0.15, resources) * rows
    chosen = assign(Options((rewards - rewards.max(1, keepdims=True)).astype(np.float32), list(costs)), budget)
    assert (costs[:, range(rows), chosen].sum(1) <= budget).all()
    one_each = LinearConstraint(np.kron(np.eye(rows), np.ones(arms + 1)), 1, 1)
    within = LinearConstraint(costs.reshape(resources, -1), ub=budget)
    best = -milp(-rewards.ravel(), integrality=1, bounds=Bounds(0, 1), constraints=[one_each, within]).fun
    assert rewards[range(rows), chosen].sum() >= best - resources * rewards.max()


def test_two_budgets_that_bind_are_both_spent():
    random = np.random.default_rng(0)
    (x, z), arm = random.random((2, 2000)), random.integers(3, size=2000)
    log = pd.DataFrame({"x": x, "z": z, "arm": arm, "reward": 1000 + np.choose(arm, [0, x, 2 * z])})
    found = tb.evaluate(log, consumption={"usd": {0: 0, 1: 0.1, 2: 0.2}, "calls": {0: 0, 1: 0, 2: 1}}, randomised=True)
    rows = pd.DataFrame(random.random((30_000, 2)).round(1), columns=["x", "z"])
    spent = found.allocate(rows, {"usd": 1800, "calls": 4500}).filter(like="cost").sum()
    assert spent.tolist() == pytest.approx([1800, 4500], rel=1e-9)


def test_costs_that_vary_are_met_within_the_margin():
    world = logs.clicks(random := np.random.default_rng(0), 8000, arms=4, rate=0.1)
    found = tb.evaluate(logs.draw(world, random, skewed=False)[:4000], budget_share=0.4, scales=[1])
    allocated = found.allocate(world.features[4000:], {"usd": 600})
    played = allocated.dropna()
    assert allocated["expected_cost_usd"].sum() == pytest.approx(600, rel=1e-3)
    spent = world.outcomes[played.index, played["arm"].astype(int), 1].sum()
    assert abs(spent - 600) <= allocated.attrs["margin"]["usd"] < 60


def test_rows_go_without_only_if_they_may():
    costs = {"consumption": {"usd": {"none": 1, "coupon": 3}}}
    allocated = evaluated(trial(400), **costs).allocate(people(100), {"usd": 40})
    assert allocated["arm"].value_counts(dropna=False).tolist() == [60, 40]
    assert not allocated[allocated["arm"].isna()].filter(like="expected").any(axis=None)
    assert evaluated(trial(400), **costs).allocate(people(100), {"usd": 0.5}).attrs["reward_margin"] == 0
    strict = evaluated(trial(400), explorer=tb.explorers.LightStart(no_op=False), **costs)
    assert strict.allocate(people(100), {"usd": 110})["arm"].value_counts().to_dict() == {"none": 95, "coupon": 5}
    with pytest.raises(tb.InputError, match="does not cover an arm for each of 100 rows"):
        strict.allocate(people(100), {"usd": 40})


@pytest.mark.parametrize(
    ("rows", "budget", "message"),
    [
        (people(5).drop(columns="keenness"), None, r"lacks the encoder's feature columns \['keenness'\]"),
        (people(0), None, "has no rows"),
        (people(5).assign(keenness="high"), None, "row 0, column 'keenness': 'high' is not a number"),
        (people(5), {"eur": 3}, "budget names 'eur'"),
        (people(5), {"usd": -3}, "must be above 0"),
        ([1, 2], None, "must be a path or a pandas DataFrame"),
    ],
)
def test_bad_input_is_refused(found, rows, budget, message):
    with pytest.raises(tb.InputError, match=message):
        found.allocate(rows, budget)


def test_values_that_the_log_never_had_are_warned_of(found):
    with pytest.warns(UserWarning, match="'keenness': 100% of the rows or more are empty or lie beyond the log's"):
        found.allocate(people(9).eval("keenness = 100 * keenness"))
    found = evaluated(trial(400).assign(keenness=lambda log: np.where(log["keenness"] > 0.5, "high", "low")))
    with pytest.warns(UserWarning, match="'keenness': 50% of the rows or more .* does not know"):
        found.allocate(people(10).assign(keenness=["H", "low"] * 5))


def test_spending_that_was_not_shown_to_help_is_warned_of():
    found = evaluated(trial(400).assign(reward=np.random.default_rng(5).normal(9, 1, 400)))
    with pytest.warns(UserWarning, match="did not show that spending earns more"):
        found.allocate(people(100))


@pytest.mark.filterwarnings("error")
def test_a_resource_that_had_no_budget_is_no_cause_for_that_warning():
    costs = {"usd": {"none": 0, "coupon": 2, "text": 0}, "sms": {"none": 0, "coupon": 0, "text": 1}}
    log = trial(900).assign(arm=lambda log: log["arm"].mask((log["arm"] == "none") & (log.index % 2 == 0), "text"))
    found = tb.evaluate(log, {"sms": 100}, consumption=costs, randomised=True, scales=[1])
    assert found.allocate(people(100), {"usd": 40, "sms": 0.5})["expected_cost_usd"].sum() == 40


def test_a_list_is_read_as_its_log_was(tmp_path):
    """Its codes may have lost their zeros, and its numbers do not show their decimal mark."""
    log = trial(600)
    log = log.assign(
        zip=np.where(log["keenness"] > 0.5, "01234", "20000"), keenness=np.where(log.index % 2, "1.250", "950")
    )
    found = evaluated(log, 400, options=tb.data.ReadOptions(decimal=","))
    log[["zip", "keenness"]].to_csv(tmp_path / "rows.csv", index=False)
    expected = found.allocate(
        pd.DataFrame({"zip": log["zip"].astype(int), "keenness": np.where(log.index % 2, 1250, 950)})
    )
    assert found.allocate(tmp_path / "rows.csv").drop(columns="row").equals(expected)
    assert set(log["zip"][expected["arm"] == "coupon"]) == {"01234"}


@pytest.mark.parametrize("footer", ["Total,,93.2,", "Exported on a Monday,,,"])
def test_a_footer_is_no_customer(found, tmp_path, footer):
    (tmp_path / "rows.csv").write_text(people(200).to_csv(index=False) + footer)
    with pytest.raises(tb.InputError, match=r"line 202.*remove"):
        found.allocate(tmp_path / "rows.csv")


def test_nor_is_a_row_of_units(found, tmp_path):
    (tmp_path / "rows.csv").write_text("id,keenness,size\n,,kg\n1,0.5,3\n2,0.9,4\n")
    with pytest.raises(tb.InputError, match=r"line 2.*row of units"):
        found.allocate(tmp_path / "rows.csv")


def test_ids_of_many_kinds_are_kept_as_they_were_written(found, tmp_path):
    random = np.random.default_rng(0)
    rows = people(100).assign(account=447_700_900_000 + random.permutation(100), Ref=random.permutation(10**5)[:100])
    rows = rows.assign(handle=[f"h{i // 2}" if i % 5 else None for i in range(100)], balance=random.random(100))
    rows.to_excel(tmp_path / "rows.xlsx", index=False)
    found.save(tmp_path)
    assert main(["allocate", str(tmp_path), str(tmp_path / "rows.xlsx"), "--out", str(tmp_path / "out.csv")]) == 0
    kept = ["Customer ID", "email", "account", "Ref", "handle"]
    written = pd.read_csv(tmp_path / "out.csv", dtype=str).iloc[:, :-3]
    assert written.equals(rows[kept].astype(str).reset_index(drop=True))


def test_the_command_gives_what_python_does_and_text_stays_text(found, tmp_path, capsys):
    found.save(tmp_path / "run")
    rows = people(200).rename(columns={"email": "=email"}).assign(**{"=email": lambda rows: "=" + rows["=email"]})
    rows.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    command = ["allocate", str(tmp_path / "run"), str(tmp_path / "rows.csv"), "--budget", "usd=50", "--out"]
    assert main([*command, str(tmp_path / "out.csv")]) == 0
    assert "They use 50 usd of 50." in capsys.readouterr().out
    written, expected = pd.read_csv(tmp_path / "out.csv", dtype={"Customer ID": str}), found.allocate(rows, {"usd": 50})
    assert written.pop("'=email").tolist() == ["'" + email for email in expected.pop("=email")]
    pd.testing.assert_frame_equal(written, expected.reset_index(drop=True), check_dtype=False)

    assert main([*command, str(tmp_path / "rows.csv")]) == 2 and "exists" in capsys.readouterr().err
    (tmp_path / "run/allocator.pt").unlink()
    assert main([*command, str(tmp_path / "new.csv")]) == 2 and "run torchbandit evaluate" in capsys.readouterr().err


def test_decisions_keep_the_logs_ids_and_row_numbers(tmp_path):
    log = trial(300).assign(row=lambda log: [f"-r{i}" for i in log.index], user_id=range(1000, 1300))
    log.loc[1, "reward"] = np.nan
    evaluated(log, options=tb.data.ReadOptions(drop_incomplete=True)).save(tmp_path)
    decisions = pd.read_csv(tmp_path / "decisions.csv")
    assert decisions.iloc[1, :3].to_dict() == {"row": 2, "row (yours)": "'-r2", "user_id": 1002}
